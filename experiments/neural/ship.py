"""Make a checkpoint's weights the ones that NeuralWMMSE comes with."""

import sys
from collections.abc import Sequence

from jsonargparse import Namespace

from cran_torch import NeuralWMMSE
from cran_torch.cli.parsing import new_parser
from cran_torch.learning import load_scheme
from cran_torch.schemes.neural.weights import SHIPPED, save_weights

from ..script import launch


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = new_parser("python -m experiments.neural.ship", __doc__)
    parser.add_argument("--checkpoint", type=str, required=True, help="One of `cran train`'s.")
    parser.add_argument("--out", type=str, default=str(SHIPPED), help="The file to write.")
    return launch(parser, run, words)


def run(options: Namespace) -> None:
    """Keep the weights alone: a checkpoint also holds the optimiser's state, and paths."""
    scheme = load_scheme(options.checkpoint, NeuralWMMSE(pretrained=False))
    save_weights(scheme.get_submodule("network"), options.out)
    print(f"The weights are in {options.out}")


if __name__ == "__main__":
    sys.exit(main())
