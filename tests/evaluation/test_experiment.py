import statistics
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from ssmh.evaluation.charts import BOTTOM, TOP, Axes, Line, Point, line_chart
from ssmh.evaluation.experiment import Grid, average_directions, run_experiment, run_trial
from ssmh.evaluation.report import as_html
from ssmh.evaluation.splitting import split_dataset
from ssmh.features import FeatureOptions
from ssmh.settings import Settings
from tests.evaluation.planted import planted

HOSTILE = '<img src=x onerror="alert(1)">'


def split(dataset):
    return split_dataset(dataset, FeatureOptions(), Settings(), query_share=0.25)


class Recorder:
    def __init__(self):
        self.seen_labels = []

    def fit(self, views, labels, labeled):
        self.trained_on = views["image"]
        self.seen_labels.append(labels)

    def represent(self, views, labels=None, labeled=None):
        if labels is not None:
            self.seen_labels.append(labels)
        values = next(iter(views.values()))
        return np.packbits(values > 0, axis=1), values


def test_a_model_sees_no_test_row_and_no_trace_of_a_hidden_label():
    data, model = split(planted(40, classes=40)), Recorder()
    visible = np.random.default_rng(1).random(30) < 0.3

    run_trial(model, data, 0.3, seed=1)

    assert not np.isin(data.test.views["image"], model.trained_on).any()
    assert len(model.seen_labels) == 2
    for labels in model.seen_labels:
        assert labels.any(axis=1).tolist() == visible.tolist()
        assert labels.shape[1] == visible.sum()


def test_a_database_is_searched_in_place_of_the_training_items_with_its_labels_hidden():
    data, model = split(planted(40)), Recorder()
    unrelated = replace(data.train, labels=np.zeros_like(data.train.labels))
    unrelated.labels[0, 0] = 1

    cells = run_trial(model, replace(data, database=unrelated), 1, seed=0, protocols=["paired"])

    assert len(model.seen_labels) == 1
    assert [cell.map for cell in cells.values()] == pytest.approx(
        [data.test.labels[:, 0].mean()] * 4
    )


@pytest.fixture(scope="module")
def three_modalities():
    dataset = planted(60, ("a", "b", HOSTILE))
    dataset.columns["b"] += np.random.default_rng(1).normal(0, 2, (60, 8)).astype(np.float32)
    dataset.columns["a"][::4] = 0
    return run_experiment(split(dataset), Grid(["closed-form"], [16], [0.5], seeds=3))


def test_every_ordered_pair_of_modalities_is_measured_with_its_spread(three_modalities):
    assert len({result.cell for result in three_modalities}) == 6 * 3 * 2
    for result in three_modalities:
        maps = [run.map for run in result.by_seed]
        assert result.mean.map == pytest.approx(statistics.mean(maps))
        assert result.spread == pytest.approx(statistics.stdev(maps), abs=1e-9)


def test_many_directions_are_condensed_to_their_mean(three_modalities):
    condensed = average_directions(three_modalities)

    assert len(condensed) == 3 * 2
    alike = [r.mean.map for r in three_modalities if r.cell[::3] == condensed[0].cell[::3]]
    assert condensed[0].mean.map == pytest.approx(sum(alike) / 6)


def test_the_report_has_three_kinds_of_chart_and_shows_names_as_text():
    data = split(planted(40, ("image", HOSTILE)))
    grid = Grid(["closed-form"], [16], [0.5], seeds=1)

    page = as_html(run_experiment(data, grid), data, grid, HOSTILE)

    assert page.count("<figure>") == 3 * 3 * 2
    assert "&lt;img" in page
    assert not [word for word in ("<img", 'onerror="', "<script", "href", "url(") if word in page]


def test_a_chart_draws_each_value_at_its_height():
    axes = Axes("x", {0: "0", 1: "1"}, "y")

    chart = line_chart("title", axes, [Line("name", 0, [Point(0, 0.8), Point(1, 0.2)])], 0.1)

    heights = [float(dot.get("cy")) for dot in ElementTree.fromstring(chart).iter("circle")]
    assert heights == pytest.approx([TOP, BOTTOM - (BOTTOM - TOP) / 4], abs=0.1)
