"""What the tests of kinds of column share."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import emdsl


def model(text, method="em"):
    return text.replace("; ", "\n") + f"\nmethod {method}\n"


def solve(text, frame, method="em", **options):
    return emdsl.solve(model(text, method), frame, **{"costs": False, "jobs": 1} | options)


def draws(text, frame, m=20, method="em"):
    return list(emdsl.draw(model(text, method), frame, m, jobs=1))


def hidden(frame, names, share=0.25, seed=0):
    generator, frame = np.random.default_rng(seed), frame.copy()
    for name in names.split():
        frame[name] = frame[name].mask(generator.random(len(frame)) < share)
    return frame


def coefficients(result, response):
    found = pd.DataFrame(result.to_dict()["coefficients"])
    return found[found.response == response].set_index("term")


def cells(result, name):
    return [cell for cell in result.to_dict()["cells"] if cell["variable"] == name]


def codes(result):
    return [warning.code for warning in result.warnings]


def maximum(log_likelihood, start):
    """Estimates and standard errors from a general optimiser and a Hessian by differences."""
    best = minimize(lambda theta: -log_likelihood(theta), start, method="BFGS", jac="3-point", tol=1e-9).x
    steps = 1e-4 * np.eye(len(best))

    def second(one, other):
        return sum(a * b * log_likelihood(best + a * one + b * other) for a in (1, -1) for b in (1, -1)) / 4e-8

    return best, np.sqrt(np.diag(np.linalg.inv([[-second(one, other) for other in steps] for one in steps])))


def people(rows=400, seed=0):
    """A synthetic survey with one column of each kind."""
    generator = np.random.default_rng(seed)
    noise = generator.standard_normal((8, rows))
    frame = pd.DataFrame({"region": np.resize(["north", "south", "east", "west"], rows), "age": 45 + 12 * noise[0]})
    frame["sex"] = np.where(noise[1] > 0, "M", "F")
    frame["height"] = 165 + 13 * (frame.sex == "M") + 6 * noise[2]
    frame["smoker"] = np.where(0.5 * noise[0] + noise[3] > 0.4, "yes", "no")
    frame["cigarettes"] = np.where(frame.smoker == "yes", 5 + np.exp(2 + 0.5 * noise[4]), 0.0)
    frame["income"] = np.exp(10 + 0.4 * noise[0] + 0.7 * noise[5])
    frame["health"] = np.digitize(noise[6] - 0.7 * noise[0], [-1.5, -0.5, 0.5, 1.5]) + 1.0
    frame["shirt"] = np.array(["S", "M", "L"])[np.digitize(frame.height + 4 * noise[7], [166, 178])]
    frame["women"] = (frame.sex == "F").groupby(frame.region).transform("sum")
    return frame
