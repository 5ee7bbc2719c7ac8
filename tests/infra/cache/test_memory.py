from gateway.infra.cache.memory import CacheEntry, MemoryCache


def filled(max_bytes, **weights):
    cache = MemoryCache(max_bytes)
    for key, weight in weights.items():
        cache.put(key, entry(weight))
    return cache


def entry(weight):
    return CacheEntry(value=None, fetched_at=0, expires_at=0, started_at=0, weight=weight)


def held(cache):
    return "".join(key for key in "abcd" if cache.get(key))


def test_an_entry_that_was_read_outlasts_a_newer_one_that_was_not():
    cache = filled(30, a=10, b=10, c=10)
    cache.get("a")
    cache.put("d", entry(10))
    assert (held(cache), cache.bytes_used) == ("acd", 30)


def test_a_new_entry_is_kept_even_if_all_others_were_read():
    cache = filled(30, a=10, b=10, c=10)
    assert held(cache) == "abc"
    cache.put("d", entry(15))
    assert (held(cache), cache.bytes_used) == ("cd", 25)


def test_an_entry_larger_than_the_cache_drops_only_the_one_that_it_replaces():
    cache = filled(30, a=10, b=10)
    cache.put("a", entry(31))
    assert (held(cache), cache.bytes_used) == ("b", 10)
