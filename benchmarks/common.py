"""What the benchmarks share."""

from firedrake_sparse.files.settings import locate, parse_assignment, read_settings


def settings(problem, *assignments):
    return read_settings(locate(problem), map(parse_assignment, assignments))


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])
