"""The yardstick for a round's overhead: a Ray driver that calls two actors, with no Pierra between.

`benchmarks.worker_costs` runs it under the supervisor that keeps a private Ray on loopback.
"""

import statistics
import time

import numpy as np
import ray

from pierra_workers._ray_node import RayNode
from pierra_workers._supervisor import Parent


class Echo:
    def echo(self, x):
        return x


def _measure(parent, folder, settings, sizes, seconds):
    RayNode(folder, settings).become_driver()
    actors = [ray.remote(num_cpus=1)(Echo).remote() for _ in range(2)]
    ray.get([actor.echo.remote(0) for actor in actors])

    def median(x, share):
        times = []
        while sum(times) < seconds or len(times) < 10:
            began = time.perf_counter()
            shared = share(x)
            ray.get([actor.echo.remote(shared) for actor in actors])
            times.append(time.perf_counter() - began)
        return statistics.median(times)

    # The better of passing x to each actor and putting it in the object store once.
    ways = (lambda x: x, ray.put)
    parent.report({n: min(median(np.ones(n), share) for share in ways) for n in sizes})
    return "finished"


if __name__ == "__main__":
    Parent().run(_measure)
