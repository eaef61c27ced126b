"""django-redis with its default settings, on database 1 as in its own instructions."""

from django.conf import settings
from django.core.cache import cache

from fixtures import HOST, PORT, ServerTest, on_threads

settings.configure(
    CACHES={
        "default": {
            "BACKEND": "django_redis.cache.RedisCache",
            "LOCATION": f"redis://{HOST}:{PORT}/1",
        }
    }
)


class DjangoRedis(ServerTest):
    def test_caches_objects(self) -> None:
        cache.set_many({"user": {"name": "Ada"}, "ids": [1, 2]}, timeout=1000)
        self.assertFalse(cache.add("user", "someone else"))
        self.assertTrue(cache.delete("ids"))
        self.assertEqual(cache.get_many(["user", "ids"]), {"user": {"name": "Ada"}})

    def test_keeps_to_its_database(self) -> None:
        self.client.set("other", "")
        cache.set("page", "text")
        self.assertEqual(self.connect(db=1).keys(), [b":1:page"])
        cache.clear()
        self.assertIsNone(cache.get("page"))
        self.assertEqual(self.client.keys(), [b"other"])

    def test_concurrent_incr_loses_no_count(self) -> None:
        # If its script fails, django-redis falls back to a GET and a SET without a word.
        cache.set("visits", 0)
        counts = on_threads(lambda: cache.incr("visits"), threads=8, calls=1000)
        self.assertEqual(sorted(counts), list(range(1, 1001)))
        self.assertEqual(cache.get("visits"), 1000)
        self.assertRaises(ValueError, cache.incr, "absent")
