import errno
import tempfile

import pytest
from numba.core import caching, config

from queueing.compiled import kernel


def double(number):
    return 2 * number


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))


def test_compiled_code_is_kept_on_disk(cache_folder):
    first, second = kernel(double), kernel(double)
    assert first(2) == second(2) == 4
    assert (len(first.stats.cache_hits), len(second.stats.cache_hits)) == (0, 1)


@pytest.mark.parametrize(
    ("owner", "call"),
    [(tempfile, "TemporaryFile"), (caching.IndexDataCacheFile, "save"), (caching.IndexDataCacheFile, "load")],
    ids=["no folder can be written", "the disk is full", "the files cannot be read"],
)
def test_it_runs_where_the_cache_fails(cache_folder, monkeypatch, owner, call):
    def fail(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(owner, call, fail)
    assert kernel(double)(2) == 4
