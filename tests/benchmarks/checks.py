"""Benchmarks other than a default search. Each returns a line of text."""

import subprocess
import sys
import time
from pathlib import Path

import media_mix
import numpy as np
import pymc as pm
from adaptive import ADAPTIVE
from closed_forms import beetle_ld50, beetle_model, beetle_posterior, beetles
from hierarchies import (
    GRID,
    SITES,
    X,
    decay,
    intercepts,
    intercepts_covariance,
    kriged,
    sensors,
    unknown_spread,
)
from problems import (
    PROBLEMS,
    WARFARIN_POINT,
    WARFARIN_TIMES,
    arms_loss,
    logistic,
    noisy_line,
    poisson,
    potato,
    screening,
    two_arms,
    two_arms_loss,
    variety_trial,
    warfarin,
)

import pymc_ace as ace

QUIET = {"random_seed": 1, "progressbar": False}


def timed(function, *arguments, repeats=1, **keywords):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function(*arguments, **keywords)
        times.append(time.perf_counter() - began)
    return result, float(np.median(times))


def importing(folder):
    code = "import time, pymc; t = time.time(); import pymc_ace; print(time.time() - t)"
    runs = [subprocess.check_output([sys.executable, "-W", "ignore", "-c", code]) for _ in range(3)]
    return f"{np.median([float(run.split()[-1]) for run in runs]):.2f} s after pymc"


def evaluating(folder):
    arguments = potato()
    design = ace.designs.central_composite(arguments["space"], columns={"x": 3})
    estimate, seconds = timed(
        ace.evaluate, design, model=arguments["model"], random_seed=1, repeats=5
    )
    return f"potato, {estimate} in {seconds:.2f} s"


def dense(folder):
    arguments = poisson(0.5)
    slopes = 1.25 * np.array([1, -1, 1, -1, 1])
    design = ace.designs.minimally_supported_poisson(arguments["space"], slopes, columns={"x": 5})
    keywords = {"draws": (20_000, 20_000), "model": arguments["model"], "random_seed": 1}
    estimate, seconds = timed(ace.evaluate, design, **keywords, repeats=5)
    return f"20,000 × 20,000 draws, Poisson, {estimate} in {seconds:.2f} s"


def budgets(folder):
    lines = []
    for budget in (3, 20, 55):
        result, seconds = timed(ace.optimize, **potato(), max_time=budget, **QUIET)
        lines.append(f"max_time={budget} gives {result.loss.value:.4f} in {seconds:.1f} s")
        if folder:
            result.to_dataframe().to_csv(Path(folder, f"potato-{budget}s.csv"), index=False)
    return "potato, " + ", ".join(lines)


def follow_up(folder):
    keywords = {"n_runs": 8, "data": {"trials": 60}, "posterior": beetle_posterior()}
    loss, model = ace.SEL(var_names=["ld50"]), beetle_model()
    result, seconds = timed(
        ace.optimize, {"dose": (1.69, 1.88)}, loss, model=model, **keywords, **QUIET
    )
    return f"beetles, {result.loss} in {seconds:.1f} s"


def _sweep_seconds(n_runs, method):

    from pymc_ace.api.specification import specify
    from pymc_ace.processes import single_blas_thread
    from pymc_ace.search.plan import improve
    from pymc_ace.search.sweep import Sweep

    problem = specify(**logistic(n_runs)).problem(method)
    sweep = Sweep(problem.tuned(problem.fallback), np.random.default_rng(0))
    with single_blas_thread():
        return timed(improve, sweep, problem.fallback)[1]


def growth(folder):
    lines = []
    for estimator, draws, inner in (("nested", 512, 1024), ("importance", 128, 24)):
        method = ace.ACE(estimator=estimator, draws=draws, inner_draws=inner)
        _, small, large = (_sweep_seconds(n, method) for n in (16, 16, 160))
        lines.append(f"{estimator} {small:.2f} s and {large:.1f} s ({large / small:.1f} times)")
    return "a sweep of logistic4 at 16 and 160 runs: " + ", ".join(lines)


def large(folder):
    arguments = logistic(100, lower=[-1] + [0] * 10, width=2)
    result, seconds = timed(ace.optimize, **arguments, **QUIET)
    rng = np.random.default_rng(0)
    rivals = {
        "Latin hypercubes": [
            ace.designs.latin_hypercube(arguments["space"], 100, columns={"x": 10}, random_seed=k)
            for k in range(20)
        ],
        "two-level designs": [{"x": rng.choice([-1.0, 1.0], (100, 10))} for _ in range(20)],
    }
    keywords = {"draws": 512, "model": arguments["model"], "random_seed": 1}
    best = {
        name: min((ace.evaluate(design, **keywords) for design in designs), key=float)
        for name, designs in rivals.items()
    }
    others = ", ".join(f"best of 20 {name} {estimate}" for name, estimate in best.items())
    return f"100 runs, 10 factors, {result.loss} in {seconds:.0f} s; {others}"


def cores(folder):
    ace.optimize(**potato(), starts=1, cores=1, **QUIET)  # so that neither pays for imports
    (first, one), (second, two) = (
        timed(ace.optimize, **potato(), cores=n, **QUIET) for n in (1, 2)
    )
    ratio = f"{one / two:.2f} times"
    same = np.array_equal(first.design["x"], second.design["x"])
    return f"potato, {one:.1f} s on one, {two:.1f} s on two ({ratio}); same design: {same}"


def against(exact, *arguments, **keywords):
    estimate, seconds = timed(ace.evaluate, *arguments, **keywords, **QUIET)
    return f"{estimate} against {exact:.4f} in {seconds:.1f} s"


def standard_times(folder):
    model, local = warfarin()["model"], ace.DOptimal(point=WARFARIN_POINT, random_effects="own")
    pairs = (-7.055, warfarin()["loss"]), (-35.99, local)
    return "; ".join(against(exact, WARFARIN_TIMES, loss, model=model) for exact, loss in pairs)


def many_groups(folder):
    exact = 0.5 * np.linalg.slogdet(intercepts_covariance(1000)[:2, :2])[1]
    design, loss = {"x": np.tile(X, 1000)}, ace.SIL(["a", "b"])
    return against(exact, design, loss, model=intercepts(1000, True))


def spread(folder):
    keywords, exact = unknown_spread(50)
    return against(exact, **keywords)


def equation(folder):
    exact = ace.evaluate({"x": 3.0}, model=decay("formula"), **QUIET).value
    return against(exact, {"x": 3.0}, model=decay("ode"))


def two_sensors(folder):
    loss, given = ace.SEL(at={"x": GRID}), sensors("marginal")
    result, seconds = timed(ace.optimize, {"x": (0, 1)}, loss, n_runs=2, **given, **QUIET)
    best = min(np.trace(kriged(np.r_[SITES, a, b])) for a in GRID for b in GRID)
    ratio = np.trace(kriged(np.r_[SITES, result.design["x"]])) / best
    return f"{ratio:.4f} times the best variance on the grid, in {seconds:.1f} s"


def structured_budgets(folder):
    names = "warfarin-3", "blocked-logistic", "epidemic", "field"
    runs = {name: timed(ace.optimize, **PROBLEMS[name](), max_time=10, **QUIET) for name in names}
    return "; ".join(f"{name} {r.loss} in {seconds:.1f} s" for name, (r, seconds) in runs.items())


def three_arms(folder):
    result, seconds = timed(ace.optimize, **PROBLEMS["arms"](), **QUIET)
    best = min(arms_loss(np.array([6000 - 2 * n, n, n])) for n in range(3000))
    users = result.design["users"]
    return f"{users} has {arms_loss(users) / best:.5f} times the least loss, in {seconds:.1f} s"


def patience(folder):
    runs = [timed(ace.optimize, **screening(), max_time=t, **QUIET) for t in (None, 10, 30)]
    return "; ".join(
        f"{r.loss.value:.3f} ({'' if r.converged else 'not '}converged) in {seconds:.0f} s"
        for r, seconds in runs
    )


def candidates(folder):
    """No design beats equal weights on all cells, by symmetry."""
    arguments = variety_trial()
    result, seconds = timed(ace.optimize, **arguments, max_time=15, cores=1, **QUIET)
    table, plots = arguments["model"]["table"].get_value(), result.design["plot"]
    drawn = np.random.default_rng(0).integers(len(table), size=len(plots))
    found, random = (-np.linalg.slogdet(table[k].T @ table[k])[1] for k in (plots, drawn))
    least = -np.linalg.slogdet(table.T @ table * len(plots) / len(table))[1]
    return f"{found:.1f} in {seconds:.0f} s; random {random:.1f}; none is below {least:.1f}"


def spreads(folder):
    keywords, (exact, gain) = beetles("sil")[0], beetle_ld50()
    del keywords["loss"]
    table, seconds = timed(ace.summary, var_names="ld50", **keywords, **QUIET)
    ratios = (table.to_numpy()[0, :4] / exact).round(4)
    information = against(gain, loss=ace.SIL(["ld50"]), **keywords)
    return f"the LD50's sds over quadrature's are {ratios}, in {seconds:.1f} s; {information}"


def dry_run(folder):
    """Fit 100 simulated experiments with `pm.sample`."""
    design = {"dose": np.repeat([-0.7, 0.0, 0.7], 10)}
    with pm.Model():
        dose, a, b = pm.Data("dose", design["dose"]), pm.Normal("a"), pm.LogNormal("b", 1, 0.5)
        pm.Bernoulli("y", logit_p=a + b * dose, observed=pm.Data("seen", np.zeros(30)))
        table, sds, step = ace.summary(design, **QUIET), [], pm.NUTS()
        for y in ace.simulate(design, draws=100, random_seed=1).prior_predictive["y"].values[0]:
            pm.set_data({"seen": y})
            quick = {"tune": 200, "chains": 1, "compute_convergence_checks": False}
            fit = pm.sample(1500, step=step, progressbar=False, **quick, random_seed=len(sds))
            sds.append([float(fit.posterior[name].std()) for name in "ab"])
    variances = np.square(sds)
    fitted = np.sqrt([variances.mean(0), *np.quantile(variances, [0.05, 0.95], axis=0)]).T
    error = variances.std(0) / 10 / (2 * fitted[:, 0])
    ours = table.iloc[:, 1:4].to_numpy()
    return f"summary {ours.round(3).tolist()}; fits {fitted.round(3).tolist()} ± {error.round(3)}"


def sizes(folder):
    line, first = timed(ace.sample_size, **noisy_line(), target=0.18**2, **QUIET)
    trial, second = timed(ace.sample_size, **two_arms(), target=0.3, **QUIET)
    exact = next(n for n in range(150, 200) if two_arms_loss(n // 2, n - n // 2) <= 0.3)
    counts = np.bincount(trial.design["arm"])
    return (
        f"precision, {len(line.design['x'])} runs against 120 in {first:.0f} s; assurance, "
        f"{counts} with a loss of {two_arms_loss(*counts):.4f} against {exact} in {second:.0f} s"
    )


def from_bambi(folder):
    import bambi as bmb
    import pandas as pd

    rng = np.random.default_rng(0)
    old = pd.DataFrame({"dose": rng.uniform(0, 12, 60), "site": ["east", "west"] * 30})
    old["cured"] = rng.random(60) < 1 / (1 + np.exp(2 - 0.4 * old.dose + (old.site == "west")))
    model = bmb.Model("cured ~ dose + site", old.astype({"cured": int}), family="bernoulli")
    given = {"model": model, "posterior": model.fit(draws=2000, chains=2, **QUIET)}
    space = {"dose": (0, 12), "site": ace.Levels(["east", "west"])}
    result, seconds = timed(ace.optimize, space, n_runs=8, **given, **QUIET)
    return f"8 runs gain {-result.loss.value:.3f} nats, in {seconds:.1f} s"


def marketing(folder):
    mmm = media_mix.model()
    fit = mmm.fit(media_mix.OLD, media_mix.SALES, draws=2000, chains=2, **QUIET)
    given = {"model": mmm, "posterior": fit, "data": {"control_data": 0}}
    tests = {name: {"channel_data": spend} for name, spend in media_mix.LIFT_TESTS.items()}
    table, first = timed(ace.compare, tests, **given, **QUIET)
    pairs = [
        f"{table.loss[name]:.3f} against {media_mix.nested(fit.posterior, spend, 8):.3f}"
        for name, spend in media_mix.LIFT_TESTS.items()
    ]
    budget = [lambda design: 8 * 190 - design["channel_data"].sum()]
    space = {"channel_data": (0, 2 * media_mix.USUAL)}
    plan, second = timed(ace.optimize, space, n_runs=8, constraints=budget, **given, **QUIET)
    scores = [
        media_mix.nested(fit.posterior, spend)
        for spend in (plan.design["channel_data"], np.tile(media_mix.USUAL, (8, 1)))
    ]
    return (
        f"lift tests {', '.join(pairs)} in {first:.1f} s; an 8-week plan {plan.loss.value:.3f} "
        f"against {scores[0]:.3f} in {second:.0f} s, where the usual spend scores {scores[1]:.3f}"
    )


CHECKS = {
    "bambi": from_bambi,
    "marketing": marketing,
    "summary": spreads,
    "dry-run": dry_run,
    "sizes": sizes,
    "import": importing,
    "evaluate": evaluating,
    "dense": dense,
    "max-time": budgets,
    "beetles": follow_up,
    "growth": growth,
    "large": large,
    "cores": cores,
    "warfarin": standard_times,
    "groups": many_groups,
    "spread": spread,
    "ode": equation,
    "sensors": two_sensors,
    "split": three_arms,
    "patience": patience,
    "candidates": candidates,
    "max-time-10": structured_budgets,
} | ADAPTIVE
