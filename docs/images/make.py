"""Remakes the pictures in this folder: python docs/images/make.py"""

from pathlib import Path

import gmengine as gm

HERE = Path(__file__).parent

pictures = {
    "family": gm.family().draw(),
    "switching_lds": gm.draw(gm.templates.switching_lds(8, 3, 2), view="unrolled"),
    "lds": gm.draw(gm.templates.lds(8, 3), view="unrolled"),
}
for name, picture in pictures.items():
    picture.save(HERE / f"{name}.svg")
