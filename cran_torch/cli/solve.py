"""``cran solve``: the flags, and the order of the work."""

from contextlib import suppress

from jsonargparse import ArgumentParser, Namespace

import cran_torch as ct

from . import options as shared

RESULTS = ("solution.npz", "solution.mat", "summary.json", "config.yaml", "map.png", "tensorboard")


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags."""
    shared.add_output(parser)
    parser.add_argument("--mat", type=bool, default=False, help="Also write solution.mat.")
    parser.add_argument(
        "--tensorboard",
        type=bool,
        default=True,
        help="Log the iterations. `--tensorboard false` saves the time and memory that takes.",
    )
    shared.add_backhaul(parser)
    parser.add_argument(
        "--weights",
        type=shared.Numbers | None,
        metavar="X ...",
        help="Each user's weight in the sum rate. Default: 1.",
    )
    for name, text in (
        ("seed", "Which drop: the users' places and the shadowing. Default: 0."),
        ("slot", "Which fading draw of that drop. Default: 0."),
        ("start_seed", "Start from random beams with this seed, not from matched filters."),
    ):
        parser.add_argument(f"--{name}", type=int | None, metavar="N", help=text)
    shared.add_scheme(parser)
    shared.add_network(parser)


def run(options: Namespace) -> None:
    """Check everything, solve, and only then put the results in place."""
    shared.check_output(options, RESULTS)
    if options.channels is not None:
        shared.refuse(options, ["seed"], "with --channels; a random start takes --start_seed")
        shared.refuse(options, ["slot"], "with --channels, whose samples are all solved")

    from ..support.checks import whole_number
    from ..support.storage import staged
    from . import outcome
    from .timing import timed_solve

    scheme = shared.scheme(options)
    source = shared.source(options)
    resolved = {"backhaul_mbps": shared.backhaul_mbps(options)}
    if isinstance(source, ct.HexNetwork):
        seed, slot = options.seed or 0, options.slot or 0
        drop = source.drop(seed)
        problem = drop.problem(slot, resolved["backhaul_mbps"], options.weights)
        resolved |= {"seed": seed, "slot": slot}
    else:
        drop, problem = None, source.batch(resolved["backhaul_mbps"], options.weights)
    start = None
    if options.start_seed is not None:
        start = ct.random_start(problem, whole_number("start_seed", options.start_seed, 0))
    config = shared.config_text(options, **resolved)

    folder = shared.output_folder(options, "solve")
    try:
        with staged(folder, replaces=RESULTS) as stage:
            solution, seconds = timed_solve(scheme, problem, start, record=options.tensorboard)
            result = outcome.Outcome(scheme, problem, solution, seconds, source.bandwidth_mhz)
            result.save(stage, config, drop, mat=options.mat, tensorboard=options.tensorboard)
            # Another run may have finished in this folder meanwhile.
            shared.check_output(options, RESULTS)
    except BaseException:
        if options.out is None:
            with suppress(OSError):
                folder.rmdir()
        raise
    print(result.table())
    print(f"Results are in {folder}")
