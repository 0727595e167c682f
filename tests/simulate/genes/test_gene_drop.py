"""Dropped genes follow Mendel and Haldane, and give the pedigree's relationships on average."""

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from populations import build, draws, half_sibs, random_mating, relationships
from random_relationships import dominance, outbred

from remlbench import InputError
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.simulate.genes.gene_drop import GeneDrop
from remlbench.simulate.genes.genome import Genome
from remlbench.simulate.genes.spec import GenomeSpec

RESIDUAL = {"residual": {"covariance": 1}}


def dropped(pedigree, seed=0, **keys):
    rng = np.random.default_rng(seed)
    drop = GeneDrop(Genome(GenomeSpec(**keys), None, {}, rng), len(pedigree), rng, None)
    drop.inherit(pedigree)
    return drop


def free_loci(pedigree):
    loci = 100_000
    return dropped(pedigree, markers=loci, chromosomes=loci, frequencies=0.5).haplotypes.sum(axis=0)


def test_dosages_have_the_additive_relationships_with_inbreeding_and_doubled_haploids():
    sire, dam = [-1, -1, 0, 0, 2, 4, 2, 0, 6, 5], [-1, -1, 1, -1, 3, 4, 2, 1, 7, 8]
    pedigree = Pedigree(None, sire, dam, doubled=np.isin(np.arange(10), [6, 7]))
    z = free_loci(pedigree) - 1.0
    # Each element is a mean of 100,000 products, whose standard deviation is at most √2 times 2.
    np.testing.assert_allclose(2 * z @ z.T / z.shape[1], pedigree.multiply(np.eye(10)), atol=0.03)


def test_heterozygosity_has_the_dominance_relationships():
    pedigree = outbred(np.random.default_rng(0), 18)
    h = 2.0 * (free_loci(pedigree) == 1) - 1
    np.testing.assert_allclose(h @ h.T / h.shape[1], dominance(pedigree), atol=0.015)


def test_recombination_follows_haldanes_map():
    n = 20_000
    pedigree = Pedigree(None, np.append(-1, np.zeros(n)), np.full(n + 1, -1))
    drop = dropped(pedigree, markers=12, chromosomes=2, length=1.5)
    drop.haplotypes[:, 0] = [[0], [1]]
    drop.inherit(pedigree, first=1)
    gametes, genome = drop.haplotypes[0, 1:], drop.genome
    found = (gametes[:, :, None] != gametes[:, None]).mean(axis=0)
    linked = (1 - np.exp(-2 * np.abs(genome.morgans[:, None] - genome.morgans))) / 2
    wanted = np.where(genome.chromosome[:, None] == genome.chromosome, linked, 0.5)
    np.testing.assert_allclose(found, wanted, atol=4.5 * 0.5 / np.sqrt(n))


def test_founders_have_the_stated_frequencies():
    pedigree = Pedigree(None, *np.full((2, 5000), -1))
    drop = dropped(pedigree, markers=3, frequencies=[0.1, 0.5, 0.8])
    np.testing.assert_allclose(drop.haplotypes.mean(axis=(0, 1)), [0.1, 0.5, 0.8], atol=0.02)


def markers_of(design, truth=RESIDUAL, name="G", **keys):
    records = draws(build(design, truth, **keys)[0], 1)[0].records
    markers = records.named[name].markers
    return pd.DataFrame(markers.dosages(), markers.ids, markers.names[markers.columns]), records


def real(n=30, m=50):
    values = np.random.default_rng(0).integers(3, size=(n, m)) * 1.0
    return pd.DataFrame(values, [f"r{i}" for i in range(n)], [f"s{j}" for j in range(m)])


def test_real_founders_are_each_used_once_and_keep_their_map(tmp_path):
    founders, places = real(), np.arange(50, 0, -1)
    properties = {"iid": [*founders.index], "sid": [*founders], "cm_position": [*places]}
    to_bed(tmp_path / "real.bed", founders.to_numpy(copy=True), properties, num_threads=1)
    pedigree = {"kind": "full-sib", "sires": 10, "progeny": 3}
    found, records = markers_of(
        {"pedigree": pedigree, "genome": {"founders": tmp_path / "real.bed"}}
    )
    assert list(found) == list(founders)[::-1]
    rows = {tuple(row) for row in found[list(founders)][:20].to_numpy()}
    assert len(rows) == 20 and rows <= {tuple(row) for row in founders.to_numpy()}
    child, sire, dam = (
        found.loc[records.frame[k].to_numpy()].to_numpy() for k in ("id", "sire", "dam")
    )
    assert ((child >= sire // 2 + dam // 2) & (child <= (sire + 1) // 2 + (dam + 1) // 2)).all()


def test_the_founders_of_a_real_pedigree_keep_their_own_genotypes():
    pedigree = pd.DataFrame({"id": ["a", "b"], "sire": "r3", "dam": ["r7", "unknown dam"]})
    found, _ = markers_of({"genome": {"founders": real()}}, data={"pedigree": pedigree})
    pd.testing.assert_frame_equal(
        found.loc[["r3", "r7"]],
        real().loc[["r3", "r7"], list(found)],
        check_index_type=False,
        check_column_type=False,
    )


def test_a_share_of_some_generations_is_genotyped():
    tables = {
        "G": {"genotyped": 0.25, "generations": [2]},
        "H": {"genotyped": 0.5, "generations": [2]},
    }
    design = {"pedigree": random_mating(generations=2, size=40, sires=3, dams=9)}
    design |= {"genome": {"markers": 50}, "relationships": tables}
    (few, records), more = markers_of(design), markers_of(design, name="H")[0]
    last = set(records.frame["id"][records.frame["generation"] == 2])
    assert (len(few), len(more)) == (10, 20) and set(few.index) < set(more.index) < last


@pytest.mark.parametrize("on_panel", [True, False])
@pytest.mark.parametrize("source", ["simulated", "real"])
def test_qtl_are_on_the_panel_or_off_it_and_no_estimator_is_told_which(on_panel, source):
    term = {"relationship": "G", "qtl": 5, "on_panel": on_panel, "covariance": 1}
    truth = {"random": {"genetic": term}, "residual": {"covariance": 0}}
    design, data = {"pedigree": {"kind": "unrelated", "size": 200}, "genome": {"markers": 50}}, None
    if source == "real":
        records = pd.DataFrame({"id": real(200).index})
        design, data = None, {"records": records, "subject": "id"}
        data["relationships"] = {"G": {"markers": real(200)}}
    population, model = build(design, truth, data=data)
    (replicate,) = draws(population, 1)
    markers = replicate.records.named["G"].markers
    assert list(replicate.records.named) == ["G"] and model.random["genetic"].qtl is None
    assert len(markers) == (45 if source == "real" and not on_panel else 50)
    rows = pd.Index(markers.ids).get_indexer(replicate.records.frame["id"].to_numpy())
    X = np.column_stack([np.ones(200), markers.dosages()[rows]])
    effects, left, *_ = np.linalg.lstsq(X, replicate.values[:, 0], rcond=None)
    assert (
        (left[0] < 1e-12 and (np.abs(effects[1:]) > 1e-9).sum() == 5) if on_panel else left[0] > 1
    )


def test_selection_acts_on_the_qtl_that_the_markers_show():
    pedigree = random_mating(generations=4, size=200, sires=5, dams=20, selection={})
    term = {"relationship": "G", "qtl": 20, "covariance": 1}
    truth = {"random": {"genetic": term}, "residual": {"covariance": 0}}
    population, _ = build({"pedigree": pedigree, "genome": {"markers": 20}}, truth)
    for replicate in draws(population, 2):
        frame, markers, y = (
            replicate.records.frame,
            replicate.records.named["G"].markers,
            replicate.values[:, 0],
        )
        rows = pd.Index(markers.ids).get_indexer(frame["id"].to_numpy())
        X = np.column_stack([np.ones(len(y)), markers.dosages()[rows]])
        np.testing.assert_allclose(X @ np.linalg.lstsq(X, y, rcond=None)[0], y, atol=1e-9)
        assert y[frame["generation"] == 4].mean() > y[frame["generation"] == 1].mean() + 1


@pytest.mark.slow
def test_over_redrawn_genes_qtl_have_the_covariances_of_the_pedigree():
    design = half_sibs(2, 2, genome={"markers": 30}, redraw=True)
    term = {"pedigree": True, "qtl": 30, "on_panel": False, "covariance": 2}
    replicates = draws(
        build(design, {"random": {"g": term}, "residual": {"covariance": 0}})[0], 600
    )
    y = np.array([replicate.values[:, 0] for replicate in replicates])
    wanted = 2 * relationships(replicates[0].records.pedigree)[2:6, 2:6]
    np.testing.assert_allclose(y.T @ y / 600, wanted, atol=4 * 2 * np.sqrt(2 / 600))


@pytest.mark.parametrize(
    ("design", "term", "message"),
    [
        ({}, {"pedigree": True, "qtl": 5}, r"'qtl' need a \[design.genome\]"),
        ({"genome": {"markers": 4}}, {"relationship": "G", "qtl": 5}, "4 markers are too few"),
        ({"genome": {"markers": 40}}, {"relationship": "H"}, "no relationship 'H'"),
        ({"genome": {"founders": real(5)}}, {}, "more founders and unknown parents than the 5"),
        ({"genome": {}}, {}, "give the number of 'markers'"),
        ({"relationships": {"G": {}}}, {}, "markers of a 'genome'"),
        (
            {
                "genome": {"markers": 40},
                "relationships": {"G": {"genotyped": 0.5, "drop_absent": True}},
            },
            {"relationship": "G"},
            "truth: .*'G' lacks",
        ),
        ({"groups": {"a": 0.5, "b": 0.2}}, {}, "must add up to 1"),
    ],
)
def test_what_cannot_be_simulated_is_refused(design, term, message):
    with pytest.raises(InputError, match=message):
        build(half_sibs(4, 4) | design, {"random": {"g": term | {"covariance": 1}}} | RESIDUAL)
