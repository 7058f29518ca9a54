"""
Labelling cells from an AnnData reference
=========================================

Sparse, simulated counts go in as they are, and the labels come back as a column.
"""

import anndata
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


reference, query = sample([0.25] * 4), sample([0.1, 0.05, 0.65, 0.2])
model = ot_son.SONClassTransport().fit(reference, reference.obs["cell_type"], query)
query.obs["predicted"] = model.labels_
print(f"accuracy {np.mean(query.obs['predicted'] == query.obs['cell_type']):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
ot_son.plot.labelled_target(model, ax=left)
ot_son.plot.proportions(model, query.obs["cell_type"], ax=right)
plt.show()
