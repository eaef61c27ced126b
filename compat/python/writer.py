"""Sends INCR for each key on standard input, and prints the reply or the error.

Its argument is a file that makes the client, `db`. writers.py runs it.
"""

import runpy
import sys

import redis

db: redis.Redis = runpy.run_path(sys.argv[1])["db"]
for line in sys.stdin:
    try:
        print(db.incr(line.strip()), flush=True)
    except redis.RedisError as error:
        print(repr(error), flush=True)
