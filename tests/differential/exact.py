"""Linear and integer programs in rational arithmetic, which has no tolerance for a big-M to hide in."""

import math

from gmpy2 import mpq

INFINITY = math.inf


class Program:
    """Minimise over variables that are all at least 0. A linear form is a dict from variable to coefficient."""

    def __init__(self):
        self.width, self.rows, self.switches = 0, [], []

    def variable(self, lower=0, upper=None, switch=False):
        """A form that stands for a variable with these bounds; the key None holds a form's constant."""
        self.width += 1
        form = {self.width - 1: mpq(1), None: mpq(lower or 0)}
        if lower is None:
            self.width += 1
            form[self.width - 1] = mpq(-1)
        if upper is not None:
            self.at_most(form, upper)
        if switch:
            self.switches.append(self.width - 1)
        return form

    def at_most(self, form, side):
        self.rows.append((form, mpq(side)))

    def minimum(self, objective):
        """By branching on the switches, which are integer."""
        best, waiting = INFINITY, [[]]
        while waiting:
            more = waiting.pop()
            value, point = _simplex(objective, self.rows + more, self.width)
            if value >= best:
                continue
            at = next((at for at in self.switches if point[at].denominator != 1), None)
            if at is None:
                best = value
            else:
                below = math.floor(point[at])
                waiting += [[*more, ({at: mpq(1)}, mpq(below))], [*more, ({at: mpq(-1)}, mpq(-below - 1))]]
        return best


def combined(*pairs):
    """The sum of factor times form."""
    total = {}
    for factor, form in pairs:
        for key, coefficient in form.items():
            total[key] = total.get(key, 0) + mpq(factor) * coefficient
    return total


def _simplex(objective, rows, width):
    """The value and a feasible point, by Bland's rule on a dictionary. Column `width` is phase one's variable."""
    table = [[mpq(form.get(j, 0)) for j in range(width)] + [mpq(-1), side - form.get(None, 0)] for form, side in rows]
    table.append([mpq(objective.get(j, 0)) for j in range(width)] + [mpq(0), -mpq(objective.get(None, 0))])
    table.append([mpq(0)] * width + [mpq(1), mpq(0)])
    basic, free = list(range(width, width + len(rows))), [*range(width), -1]

    def pivot(row, column):
        inverse = 1 / table[row][column]
        table[row] = line = [each * inverse for each in table[row]]
        line[column] = inverse
        for at, other in enumerate(table):
            if at != row and (factor := other[column]):
                other[column] = 0
                table[at] = [a - factor * b if b else a for a, b in zip(other, line, strict=True)]
        basic[row], free[column] = free[column], basic[row]

    def is_bounded(goal):
        while entering := [j for j in range(width + 1) if table[goal][j] < 0 and (goal == -1 or free[j] != -1)]:
            column = min(entering, key=free.__getitem__)
            limits = [(table[i][-1] / table[i][column], basic[i], i) for i in range(len(rows)) if table[i][column] > 0]
            if not limits:
                return False
            pivot(min(limits)[2], column)
        return True

    if rows and min(line[-1] for line in table[:-2]) < 0:
        pivot(min(range(len(rows)), key=lambda i: table[i][-1]), width)
        is_bounded(-1)
        if table[-1][-1] < 0:
            return INFINITY, None
        if -1 in basic:
            pivot(basic.index(-1), next(j for j in range(width + 1) if table[basic.index(-1)][j]))
    value = -table[-2][-1] if is_bounded(-2) else -INFINITY
    values = {variable: table[at][-1] for at, variable in enumerate(basic)}
    return value, [values.get(j, mpq(0)) for j in range(width)]
