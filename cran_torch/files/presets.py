"""The layouts in which channel simulators give their frequency responses."""

from dataclasses import dataclass

from .selection import Selection


@dataclass(frozen=True)
class Preset:
    """Values for ``load_channels``. ``join`` applies only where the variable is several arrays.

    ``note`` is always shown, and ``matrix_note`` if the arrays have only two axes. If ``dynamic``,
    the arrays may have a last axis of time steps, and their lists may be in a list of scenes.
    """

    axes: str
    join: str | None = None
    variable: str | None = None
    note: str | None = None
    matrix_note: str | None = None
    dynamic: bool = False

    def fit(self, selection: Selection) -> tuple[str, str | None]:
        """``axes`` and ``join`` for these arrays."""
        timed = self.dynamic and len(selection.shape) > len(self.axes.split())
        scenes = self.dynamic and len(selection.levels) > 1
        join = f"scene {self.join}" if scenes else self.join
        return self.axes + " time" * timed, join if selection.levels else None


_DEEPMIMO_CELLS = "DeepMIMO_dataset{:}.user{:}.channel"
_DEEPMIMO_NOTE = (
    "Note: DeepMIMO divides each gain by the number of subcarriers, so give a BS's whole power "
    "and the noise of one subcarrier"
)

PRESETS = {
    "sionna": Preset("sample user rx bs tx symbol subcarrier"),
    "sionna-rt": Preset("user rx bs tx time subcarrier"),
    "deepmimo": Preset(
        "user rx tx subcarrier",
        join="bs",
        note=f"{_DEEPMIMO_NOTE}\nNote: DeepMIMO 4 makes an array for each BS, user grid and scene. "
        "Save one grid, as a list of scenes that are lists of BSs. A plain list is read as BSs, "
        "or with --join scene as the scenes of one BS",
        dynamic=True,
    ),
    "deepmimo-matlab": Preset(
        "rx tx subcarrier",
        join="bs user",
        variable=_DEEPMIMO_CELLS,
        note=_DEEPMIMO_NOTE,
        matrix_note=(
            "Note: these cells have two axes, and can be read two ways. They are taken as 'rx tx', "
            "which is one subcarrier from DeepMIMO v2 or later; v1 saves 'tx subcarrier', and "
            "needs --preset deepmimo-v1"
        ),
    ),
    "deepmimo-v1": Preset(
        "tx subcarrier", join="bs user", variable=_DEEPMIMO_CELLS, note=_DEEPMIMO_NOTE
    ),
    "quadriga": Preset("rx tx subcarrier snapshot", join="user bs"),
}


def find_preset(name: str) -> Preset:
    """The preset of this name, in any letter case."""
    key = name.strip().lower().replace("_", "-") if isinstance(name, str) else None
    if key is None or key not in PRESETS:
        raise ValueError(f"preset: expected one of {', '.join(PRESETS)}, got {name!r}")
    return PRESETS[key]
