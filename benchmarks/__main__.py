import os
import sys

os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy loads


def main(names):
    from . import everyday, formulations, harness, integers, scaling, standard, stopping

    groups = {
        **formulations.GROUPS,
        **standard.GROUPS,
        **integers.GROUPS,
        **everyday.GROUPS,
        **scaling.GROUPS,
        **stopping.GROUPS,
    }
    if unknown := set(names) - set(groups):
        sys.exit(f"Unknown group {unknown.pop()}. Choose from: {' '.join(groups)}")
    need_instances = {*standard.GROUPS, *integers.GROUPS, "ranks", "two_ranks", "stopping"}
    print(harness.HEADER)
    for name in names or groups:
        if name not in need_instances or harness.SHARED.is_dir():
            groups[name]()
        else:
            print(f"Skipped {name}: the public instances are not in {harness.SHARED}.", file=sys.stderr)


main(sys.argv[1:])
