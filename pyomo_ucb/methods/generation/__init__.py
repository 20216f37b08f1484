"""Worst cases over a box for a cost with too many pieces to enumerate. An integer program finds the ones that count."""
