import numpy as np
import pytest

from tools.support.writing import SVMLIGHT, write_text

pytest.importorskip("sklearn")

from sklearn.datasets import load_svmlight_file


def test_written_text_reads_back(task, tmp_path):
    X, y = task[:2]
    X.data *= np.random.default_rng(0).choice([-1000, -1, 1, 30], X.nnz)
    write_text({tmp_path / "text": SVMLIGHT}, X, y)
    read, labels = load_svmlight_file(tmp_path / "text", n_features=300, zero_based=False)
    np.testing.assert_array_equal(labels, y)
    np.testing.assert_allclose(read.toarray(), X.toarray(), atol=1e-4)
