import dataclasses

import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import close

POINTS = ((12.5, 40.0), (1250.25, -310.5))


def read(tmp_path, content):
    path = tmp_path / "aps.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ct.CellFreeNetwork(ap_positions_m=path).ap_positions_m


@pytest.mark.parametrize(
    "content",
    [
        "12.5,40\n1250.25,-310.5",
        "12.5, 40\r1250.25, -310.5\r",
        "\ufeffx,y\r\n12.5,40\r\n\r\n1250.25,-310.5\r\n,\r\n",
        "y (m),id,X [m]\n40,1,12.5\n-310.5,2,1250.25\n",
        "sep=;\nName;x;y\nCafé;12,5;40\nB;1.250,25;-310,5\n".encode("cp1252"),
        "posX\tposY\n12.5\t40\n1,250.25\t\u2212310.5\n".encode("utf-16"),
        'Our campus,,\n\n,x,y\n,m,m\n0,"12,5",40\n1,"1250,25","-310,5"\n',
        "# x y\n1.25e+01 4.0e+01\n# moved 2 times in 2024\n  1250.25   -310.5\n",
        "12,5 40\n1250,25 -310,5\n",
        "Var1,Var2\n12.5,40\n1250.25,-310.5\n",
        "#,easting,northing\n#1,12.5 m,40 m\n#2,1 250.25 m,-310.5 m\n",
        "hall,12.5,40\nroof,1250.25,-310.5\n",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == POINTS


def test_three_decimals_after_a_point_and_small_rooms(tmp_path):
    assert read(tmp_path, "1.250,40\n300,7.125\n") == ((1.25, 40), (300, 7.125))
    assert read(tmp_path, "x_m,y_m\n0,0\n1,2\n") == ((0, 0), (1, 2))
    assert read(tmp_path, "12,5 40,5\n70,5 10,5\n") == ((12.5, 40.5), (70.5, 10.5))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no line holds two numbers"),
        (b"PK\x03\x04\x14", "save it as CSV"),
        ("1,10,20\n2,30,40\n", "two columns of numbers, got 3"),
        ("lat,lon\n43.66,-79.39\n43.67,-79.40\n", "says 'lat'"),
        ("43.66,-79.39\n43.67,-79.40\n", "degrees or kilometres"),
        ("x (km),y (km)\n1,2\n30,40\n", "says 'km'"),
        ("x,y\nft,ft\n1,2\n30,40\n", "says 'ft'"),
        ("range,angle\n100,20\n300,40\n", "whether 'range' and 'angle'"),
        ("ap_x,ap_y,ue_x,ue_y\n1,2,30,40\n", "one column x and one y"),
        ("x,y\n10,\n30,40\n", "line 2: .* an empty cell"),
        ("10,n/a\n30,40\n", "line 1: expected two numbers"),
        ("#DIV/0!,20\n30,40\n50,60\n", "line 1: expected two numbers"),
        ("x,y\n30,40\n#N/A,#N/A\n", "line 3: .* got '#N/A'"),
        ("x;y\n#WERT!;20\n30;40\n", "line 2: .* got '#WERT!'"),
        ("x,y\n12,5,40,5\n", "line 2 has more numbers"),
        ("x;y\n1.200;40\n", "may be 1.2 or 1200"),
        ("x\ty\n1,200\t40\n", "may be 1200 or 1.2"),
        ("name,x,y\na,10,20\nTotal,10,20\n", "line 3 is a total"),
        ("name,x,y\na,10,20\n#b,30,40\n", "line 3 may be a comment"),
        ("x (m) y (m) z (m)\n10 20 6\n30 40 6\n", "part columns by commas"),
    ],
)
def test_doubtful_files_are_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"ap_positions_m: .*aps.csv: .*{message}"):
        read(tmp_path, content)


def test_heights_are_not_dropped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="'z' is not read"):
        assert read(tmp_path, "x,y,z\n12.5,40,6\n1250.25,-310.5,25\n") == POINTS


def test_own_positions_decide_the_gains_and_do_not_wrap():
    settings = {"user_positions_m": [[990, 0]], "shadowing_db": 0}
    aps = torch.tensor([[10.0, 0], [990, 0]])
    plain = ct.CellFreeNetwork(ap_positions_m=aps, **settings)
    wrapped = ct.CellFreeNetwork(ap_positions_m=aps, area_m=1000, wrap_around=True, **settings)
    for network, metres in ((plain, 980), (wrapped, 20)):
        close(network.drop().gain_db[0], -30.5 - 36.7 * np.log10(np.hypot([metres, 0], 10)))
    assert (plain.aps, plain.users) == (2, 1)
    assert len({plain, dataclasses.replace(plain), wrapped}) == 2


def test_users_are_drawn_where_the_own_aps_are():
    grid = [(630_000 + x, 4_833_000 + y) for x in (25, 75, 125) for y in (25, 75)]
    network = ct.CellFreeNetwork(ap_positions_m=grid, users=2000, decorrelation_m=0)
    users = network.drop().user_positions_m - [630_000, 4_833_000]
    assert np.allclose([users.min(0), users.max(0)], [[0, 0], [150, 100]], atol=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ap_positions_m": np.zeros((2, 5))}, r"got shape \[2, 5\]"),
        ({"user_positions_m": [[0, np.nan]]}, "finite"),
        ({"user_positions_m": "no such file.csv"}, "No such file"),
        ({"ap_positions_m": POINTS, "aps": 50}, "aps: expected 2"),
        ({"ap_positions_m": POINTS, "wrap_around": True}, "expected area_m too"),
        ({"ap_positions_m": POINTS, "area_m": 2000}, r"\(1250.25, -310.5\) is outside"),
        ({"area_m": (0, 0, 100, -5)}, "area_m: expected"),
        ({"path_loss_db": -30.5}, "a loss, not a gain"),
        ({"pilots": 0}, "pilots: expected"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        ct.CellFreeNetwork(**settings)
