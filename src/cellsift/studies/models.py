"""Every estimator on the same folds (Tao et al. 2024, Table 3 and Fig. 5)."""

import numpy as np
import polars as pl

from cellsift.report import figures
from cellsift.report.studies import Outcome
from cellsift.soh.estimators import ESTIMATORS
from cellsift.soh.validation import beats
from cellsift.studies import trials
from cellsift.studies.base import Context


def study(context: Context) -> Outcome:
    sample = trials.sample_of(context)
    results = trials.tried(
        context, (own for name in ESTIMATORS for own in trials.in_folds(context, sample, name)), "Comparing estimators"
    )
    rows, estimates = [], {}
    for i, name in enumerate(ESTIMATORS):
        own = results[5 * i : 5 * i + 5]
        if np.isnan(own[0].estimates).any():
            continue  # the tests lack this estimator's features
        estimates[name] = trials.left_out(sample, own)[0]
        training = [
            trials.mape_pct(fit.estimates[0, sample.fold != k], sample.target[sample.fold != k])
            for k, fit in enumerate(own)
        ]
        seconds = float(np.median([fit.seconds for fit in own]))
        rows.append(
            {
                "estimator": name,
                **trials.errors(sample, estimates[name]),
                "training_mape_pct": np.mean(training),
                "fit_s": round(seconds, 3),
            }
        )
    table = pl.DataFrame([*rows, {"estimator": "mean", **trials.errors(sample, trials.means_only(sample))}])
    baseline_pct, best = table["mape_pct"][-1], table.sort("mape_pct").row(0, named=True)
    conclusion = trials.no_better(baseline_pct)
    if beats(best["mape_pct"], baseline_pct):
        default = "" if best["estimator"] == "auto" else f"{table['mape_pct'][0]:.2f}% for auto and "
        conclusion = (
            f"The {sample.test} test does best with {best['estimator']}: {best['mape_pct']:.2f}% off on unseen "
            f"cells, against {default}{baseline_pct:.2f}% for the mean."
        )
    boxes = [
        {
            "type": "box",
            "name": name,
            "y": figures.numbers(100 * (own / sample.target - 1)),
            "marker": {"color": figures.PALETTE[0], "size": 4},
        }
        for name, own in estimates.items()
    ]
    errors = {"Unseen cells": table["mape_pct"], "Training cells": table["training_mape_pct"].fill_null(np.nan)}
    plots = {
        "Error on unseen and on training cells": figures.grouped(table["estimator"], errors, "Error (%)"),
        "Distribution of the errors on unseen cells": figures.figure(
            boxes, "", "Estimate − measured (%)", showlegend=False
        ),
    }
    unit, ids = "SOH (%)" if sample.in_soh else "capacity (Ah)", sample.cells["cell_id"].to_list()
    for name in dict.fromkeys(("auto", "forest", best["estimator"])):
        if name in estimates:
            plots[f"{name}: estimated against measured"] = figures.parity(sample.target, estimates[name], ids, unit)
    note = "The best of several estimators on one small lot is partly luck. Training error says nothing of accuracy."
    return Outcome("Which estimator", conclusion, table, plots, (note,))
