import numpy as np

from emdsl import EstimationError
from emdsl.family import CellDistribution, Family, Fitted, Parameters, Sampler
from emdsl.inference.estimates import CellEstimates, FitSummary


class HotDeck(Family):
    """A missing cell is one of its column's observed values, its donors, that lies within the cell's bounds."""

    def refusal(self, system):
        for equation in system.equations:
            plain = equation.response.label in system.variables and equation.rows is None and equation.weights is None
            if equation.names != ("(intercept)",) or not plain:
                return f"line {equation.line}: `method hotdeck` fits only `y ~ 1`"
        if len(system.constraints):  # bounds are in `system.cells` by now
            return f"line {system.constraints.lines[0]}: `method hotdeck` takes no constraint but bounds"
        return super().refusal(system)

    def check(self, system):
        HotDeckFit(system).conditional(system, None)
        return []

    def fit(self, system, settings):
        return HotDeckFit(system)

    def load(self, records):
        return Donors([equation for record in records for equation in record["equations"]])


class Donors(Parameters):
    def __init__(self, equations):
        self.equations = equations
        self.donors = {equation["response"]: np.array(equation["donors"], dtype=float) for equation in equations}

    def conditional(self, system, settings):
        cells, pools = system.cells, []
        for cell in range(len(cells)):
            donors = self.donors[system.variables[cells.variable[cell]]]
            pools.append(donors[(cells.lower[cell] <= donors) & (donors <= cells.upper[cell])])
            if not len(pools[-1]):
                raise EstimationError(f"{system.cell_name(cell)} has no donor")
        return DonorPools(pools)


class HotDeckFit(Donors, Fitted):
    def __init__(self, system):
        self.system, equations = system, []
        for equation in system.equations:
            values = system.columns[equation.response.column].values
            donors = values[~np.isnan(values)].tolist()
            equations.append({"line": equation.line, "response": equation.response.label, "donors": donors})
        super().__init__(equations)

    def summary(self, settings):
        return FitSummary(rss=np.nan, df=0)

    def to_record(self):
        return {"equations": self.equations}


class DonorPools(CellDistribution, Sampler):
    def __init__(self, pools):
        self.pools = pools

    def estimates(self, level):
        tails = [(1 - level) / 2, (1 + level) / 2]
        numbers = [[pool.mean(), pool.std(), *np.quantile(pool, tails)] for pool in self.pools]
        flags = np.zeros((3, len(self.pools)), dtype=bool)
        return CellEstimates(*np.reshape(numbers, (-1, 4)).T, *flags)

    def sampler(self, settings):
        return self

    def chain(self, generator, settings):
        while True:
            yield np.array([generator.choice(pool) for pool in self.pools])
