import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import fit

import emdsl
from emdsl.commands.inputs import as_data, as_model
from emdsl.compile.bind import bind
from emdsl.compile.lower import lower
from emdsl.numerics.arrays import mean_and_spread
from emdsl.optimise.kkt import Kkt, Local
from emdsl.optimise.separable import SeparableHessian


def table(seed, rows, groups, hidden=0.4):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(generator.standard_normal((rows, 3)) + 3, columns=["a", "b", "y"])
    frame["y"] += frame.a - 2 * frame.b
    frame["g"], frame["f"] = generator.integers(groups, size=rows), generator.integers(4, size=rows)
    frame["w"] = generator.uniform(0.5, 4, rows)
    frame["total"] = frame.groupby("g").y.transform("sum")
    return frame.assign(y=frame.y.mask(generator.random(rows) < hidden))


def local_of(text, frame):
    problem = lower(bind(as_data(as_model(text.replace("; ", "\n") + "\n"), frame))[0]).problem
    return Local(problem, problem.start)


@pytest.mark.parametrize("seed", range(6))
def test_the_factor_matches_a_dense_solve(seed):
    frame, generator = table(seed, [60, 600][seed % 2], 4), np.random.default_rng(seed)
    frame.loc[frame.f == 3, "y"] = np.nan  # only the totals can tell this level's effect
    local = local_of("var y, a, b; factor f; y ~ a + b + f; weights w; sum(y) = total by g", frame)
    problem, hessian = local.problem, local.gauss_newton
    assert isinstance(hessian, SeparableHessian)
    jacobian = problem.residuals.linear.toarray()
    dense, vector = jacobian.T @ jacobian + problem.folded.gram.toarray(), generator.standard_normal(problem.size)
    np.testing.assert_allclose(hessian @ vector, dense @ vector, atol=1e-10)
    np.testing.assert_allclose(hessian.diagonal(), np.diag(dense))

    sides = local.sides_within(1e-9)
    sides[: problem.size] = generator.random(problem.size) < 0.1 * (seed // 2)  # cells or coefficients held still
    kkt = Kkt(local, hessian, sides)
    constraint_jacobian = local.constraint_jacobian.toarray()[:, kkt.free]
    matrix = np.block(
        [[dense[np.ix_(kkt.free, kkt.free)], constraint_jacobian.T], [constraint_jacobian, np.zeros((4, 4))]]
    )
    inverse, right = np.linalg.inv(matrix), generator.standard_normal((len(matrix), 2))
    assert (kkt.factor.positive, kkt.factor.negative) == (len(kkt.free), 4)
    assert kkt.factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(kkt.factor.solve(right), inverse @ right, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(
        kkt.factor.forms(sparse.eye_array(len(matrix), format="csr")), np.diag(inverse), 1e-7, 1e-12
    )


def test_draws_and_null_vectors_are_those_of_the_whole_hessian():
    frame = table(0, 500, 4)
    frame.loc[frame.f == 3, "y"] = np.nan
    local, generator = local_of("var y, a, b; factor f; y ~ a + b + f", frame), np.random.default_rng(0)
    factor = Kkt(local, local.gauss_newton, local.sides_within(1e-9)).factor
    hessian = local.gauss_newton.tocsr()
    null = factor.null_vectors() * factor.scale[:, None]
    assert factor.nullity == 1 and np.abs(hessian @ null).max() < 1e-10 * np.abs(null).max()
    draws = np.array([factor.draw(generator) for _ in range(300)])
    assert ((draws @ hessian) * draws).sum(axis=1).mean() == pytest.approx(factor.positive, rel=0.02)


@pytest.mark.parametrize("text", ["y ~ a; y ~ b", "log(y) ~ a; sum(y) = total", "y ~ c"])
def test_other_problems_form_their_hessian(text):
    frame = pd.DataFrame({"y": [1, 2, 4, np.nan, np.nan], "a": [1, 3, 2, 5, 4.0], "b": [2, 1, 5, 3, 3], "total": 20})
    assert sparse.issparse(
        local_of(
            f"var y, a, b, c; {text}", frame.assign(c=frame.a.mask(frame.a == 1) if "c" in text else 0)
        ).gauss_newton
    )


def test_a_table_of_many_runs_matches_generalised_least_squares():
    frame = table(1, 200_000, 30).assign(used=lambda own: np.sign(np.arange(len(own)) % 9))
    frame.loc[frame.used == 0, "y"] = frame.y.fillna(0.0)
    frame["total"] += frame.groupby("g").y.transform("count") * 0.01
    result = fit("var y, a, b; factor f; y ~ a + b + f where used = 1; weights w; sum(y) = total by g", frame)

    # Each group's missing cells add up to one more observation.
    design = np.column_stack([frame.a, frame.b, np.eye(4)[frame.f]])
    hole, seen = frame.y.isna().to_numpy(), (frame.y.notna() & (frame.used == 1)).to_numpy()
    group, loose = frame.g[hole].to_numpy(), 1 / frame.w[hole].to_numpy()
    sums, looseness = np.eye(30)[group].T @ design[hole], np.bincount(group, loose)
    gaps = (frame.groupby("g").total.first() - frame.groupby("g").y.sum()).to_numpy()
    root = np.sqrt(np.append(frame.w[seen], 1 / looseness))
    left, right = np.vstack([design[seen], sums]) * root[:, None], np.append(frame.y[seen], gaps) * root
    coefficients, (rss,), *_ = np.linalg.lstsq(left, right)
    share = loose / looseness[group]
    slopes = design[hole] - share[:, None] * sums[group]
    variances = loose * (1 - share) + ((slopes @ np.linalg.inv(left.T @ left)) * slopes).sum(axis=1)
    np.testing.assert_allclose(result.cell_table.value, slopes @ coefficients + share * gaps[group], atol=1e-9)
    np.testing.assert_allclose(result.cell_table.se, np.sqrt(variances * rss / (len(left) - 6)), rtol=1e-9)


def test_a_total_that_changes_far_down_the_table_is_caught():
    frame = table(0, 70_000, 1).assign(total=np.nan)
    frame.loc[[5, 69_000], "total"] = 7.0, 8.0
    with pytest.raises(emdsl.ModelError, match="it is 7 in row 6 but 8 in row 69001"):
        fit("var y, a; y ~ a; sum(y) = total by g", frame)


def test_memory_stays_near_the_size_of_the_design_of_the_missing_rows():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({f"x{index}": generator.standard_normal(200_000) for index in range(30)})
    frame.loc[1000:, "x0"] = np.nan
    text = f"var {', '.join(frame)}; x0 ~ .; sum(x0) = 0"
    fit(text, frame[:2000])
    tracemalloc.start()
    try:
        fit(text, frame)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6 * frame.size * 8


@pytest.mark.parametrize("centred", [True, False])
def test_moments_by_runs_equal_numpys(centred):
    values = 1e6 + np.linspace(0, 5, 200_000) + np.random.default_rng(0).standard_normal(200_000)
    values[:70_000], values[::7] = np.nan, np.nan
    mean = np.nanmean(values) if centred else 0.0
    expected = mean, np.sqrt(np.nanmean((values - mean) ** 2))
    assert mean_and_spread(values, centred) == pytest.approx(expected, rel=1e-9)
    assert mean_and_spread(values[:10], centred) == (0.0, 0.0)
