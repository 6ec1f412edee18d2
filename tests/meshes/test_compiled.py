import runpy

from meshes.compiled import compiled


def test_a_cache_whose_files_were_mixed_up_is_not_trusted(tmp_path):
    source = tmp_path / "loops.py"
    source.write_text("def count(items):\n    return len(items)\n")

    def fresh():
        return compiled(runpy.run_path(str(source), run_name=__name__)["count"])

    count = fresh()
    assert [count((1, 2)), count((1, 2, 3))] == [2, 3]
    pair, triple = sorted(count._cache._cache_file._load_index().values())
    folder = tmp_path / count._cache.cache_path
    (folder / triple).write_bytes((folder / pair).read_bytes())

    for hits in (1, 2):  # the first call mends the cache
        count = fresh()
        assert [count((1, 2, 3)), count((1, 2))] == [3, 2]
        assert sum(count.stats.cache_hits.values()) == hits
