"""
Labelling cells from an AnnData reference
=========================================

Sparse, simulated counts stay in their h5ad file, and the labels are written back to it as a
column. A file of over 500,000 cells or 256 MiB is read in parts, by the same lines.
"""

import tempfile

import anndata
import h5py
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import ot_son

rng = np.random.default_rng(0)
types = np.array(["B", "NK", "T", "monocyte"])
rates = rng.gamma(0.4, 0.5, 800) * rng.lognormal(0, 0.7, (4, 800))


def sample(shares: list[float]) -> anndata.AnnData:
    kinds, batch_effect = rng.choice(4, 1000, p=shares), rng.lognormal(0, 0.3, 800)
    counts = sp.csr_matrix(np.log1p(rng.poisson(rates[kinds] * batch_effect)))
    cells = anndata.AnnData(counts)
    cells.obs["cell_type"] = types[kinds]
    return cells


reference = sample([0.25] * 4)
with tempfile.TemporaryDirectory() as folder:
    path = f"{folder}/query.h5ad"
    sample([0.1, 0.05, 0.65, 0.2]).write_h5ad(path)

    cells = anndata.read_h5ad(path, backed="r")
    model = ot_son.SONClassTransport().fit(reference, reference.obs["cell_type"], cells)
    cells.file.close()
    with h5py.File(path, "r+") as file:  # leaves the counts alone
        columns = cells.obs.assign(predicted=model.labels_, novelty=model.novelty_)
        anndata.io.write_elem(file, "obs", columns)

    query = anndata.read_h5ad(path)
print(f"accuracy {np.mean(query.obs['predicted'] == query.obs['cell_type']):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
ot_son.plot.labelled_target(model, ax=left)
ot_son.plot.proportions(model, query.obs["cell_type"], ax=right)
plt.show()
