"""Small synthetic tables in published form, with their totals written out as a dense matrix."""

import itertools

import numpy as np
import pandas as pd

TOTALS = 'key area, code; total y over area = "T"{within}; total y over code = "0" by prefix{within}; y >= 0'


def published(seed, areas=3, sectors=2, industries=3, hidden=0.6, spread=0.7, totals_hidden=0.3):
    """Columns area, code, firms, truth and y. `hidden` and `totals_hidden` are the shares suppressed."""
    generator = np.random.default_rng(seed)
    codes = [f"{1 + sector}{1 + digit}" for sector in range(sectors) for digit in range(industries)]
    finest = pd.DataFrame(itertools.product(map("a{}".format, range(areas)), codes), columns=["area", "code"])
    finest["firms"] = generator.integers(1, 20, len(finest))
    effects = np.repeat(generator.normal(0, 0.5, sectors), industries) + generator.normal(0, 0.3, len(codes))
    noise = spread * finest.firms**-0.25 * generator.standard_normal(len(finest))
    finest["truth"] = np.round(finest.firms * np.exp(2.5 + np.tile(effects, areas) + noise))
    levels = pd.concat([finest, finest.assign(code=finest.code.str[0]), finest.assign(code="0")])
    table = pd.concat([levels, levels.assign(area="T")]).groupby(["area", "code"], as_index=False).sum()
    table["finest"] = (table.area != "T") & (table.code.str.len() == 2)
    table["y"] = table.truth.mask(generator.random(len(table)) < np.where(table.finest, hidden, totals_hidden))
    return table


def sums(table):
    """(totals, rows): each total less its direct parts."""
    area, code = table.area.to_numpy(str), table.code.to_numpy(str)
    parent = np.array([{"0": ""}.get(own, own[:-1] or "0") for own in code])
    own = np.eye(len(table))
    across = [own[at] - ((code == code[at]) & (area != "T")) for at in np.flatnonzero(area == "T")]
    down = [own[at] - ((parent == code[at]) & (area == area[at])) for at in np.flatnonzero(np.isin(code, parent))]
    return np.array(across + down)
