"""Seeded synthetic tables. Run as a script, it rewrites the two that ship in models/."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd


def correlated(rows: int, columns: int, seed: int) -> pd.DataFrame:
    """Normal columns with three common factors."""
    generator = np.random.default_rng(seed)
    loadings = np.random.default_rng(columns).standard_normal((3, columns))
    values = generator.standard_normal((rows, 3)) @ loadings + generator.standard_normal((rows, columns))
    return pd.DataFrame(values, columns=[f"x{index}" for index in range(columns)])


def with_holes(table: pd.DataFrame, share: float, seed: int) -> pd.DataFrame:
    """Cells missing completely at random; each row keeps at least one."""
    hidden = np.random.default_rng([seed, 1]).random(table.shape) < share
    hidden[hidden.all(axis=1), 0] = False
    return table.mask(hidden)


def two_way(areas: int, sectors: int, seed: int) -> pd.DataFrame:
    """Jobs by area and sector, with both sets of totals."""
    generator = np.random.default_rng(seed)
    area, sector = np.divmod(np.arange(areas * sectors), sectors)
    size = generator.normal(0, 0.8, areas)[area] + generator.normal(0, 0.6, sectors)[sector]
    firms = np.ceil(np.exp(2.6 + size + generator.normal(0, 0.4, len(area)))).astype(int)
    staff = 2.2 + generator.normal(0, 0.5, sectors)[sector] + generator.normal(0, 0.6, len(area)) / np.sqrt(firms)
    table = pd.DataFrame({"area": area, "sector": sector, "firms": firms, "jobs": np.ceil(firms * np.exp(staff))})
    return table.assign(**{f"{by}_jobs": table.groupby(by)["jobs"].transform("sum") for by in ("area", "sector")})


def suppressed() -> pd.DataFrame:
    table = two_way(12, 8, seed=3)
    sectors = ["farming", "mining", "building", "manufacturing", "retail", "transport", "finance", "health"]
    table["area"] = [f"district {chr(ord('A') + index)}" for index in table["area"]]
    table["sector"] = [sectors[index] for index in table["sector"]]
    # As an agency does it: the cells with few firms, and others so that those cannot all be worked out.
    hidden = (table["firms"] <= 4) | (np.random.default_rng(1).random(len(table)) < 0.2)
    table = table.astype({"area_jobs": int, "sector_jobs": int})
    return table.assign(jobs=np.where(hidden, "(D)", table["jobs"].astype(int).astype(str)))


def firms() -> pd.DataFrame:
    generator, rows = np.random.default_rng(7), 60

    def noise(spread: float) -> np.ndarray:
        return np.exp(generator.normal(0, spread, rows))

    staff = np.ceil(20 * noise(0.7))
    price, units = np.round(12 * noise(0.2), 2), np.round(staff * 9 * noise(0.25))
    sales, wages = np.round(price * units, 2), np.round(staff * 30 * noise(0.12))
    materials = np.round(0.3 * sales * noise(0.2))
    table = pd.DataFrame(
        {
            "firm": [f"F{index:03}" for index in range(1, rows + 1)],
            "region": generator.choice(["north", "south", "west"], rows),
            "staff": staff,
            "price": price,
            "units": units,
            "sales": sales,
            "wages": wages,
            "materials": materials,
            "costs": wages + materials,
            "export_share": np.round(1 / (1 + 3 * noise(0.8)), 3),
            "emissions": np.round(0.2 * staff * noise(0.5), 2),
        }
    )
    table["limit"] = np.where(table["emissions"] < 2.5, 2.5, np.nan)
    table["emissions"] = table["emissions"].mask(table["limit"].notna())
    table["region_wages"] = table.groupby("region")["wages"].transform("sum")
    table["region_sales"] = table.groupby("region")["sales"].transform("sum").round(-2)
    for name in ("price", "units", "sales", "wages", "materials", "export_share"):
        table[name] = table[name].mask(generator.random(rows) < 0.2)
    table.loc[generator.random(rows) < 0.15, ["wages", "materials"]] = np.nan
    return table


if __name__ == "__main__":
    folder = Path(__file__).parent.parent / "models"
    suppressed().to_csv(folder / "suppressed.csv", index=False)
    firms().to_csv(folder / "firms.csv", index=False, float_format="%.10g")
