"""What `forked` has ready before it forks."""

import gc

import farflung.cli
import farflung.files.source
import farflung.kafka.client
import farflung.web.server
import farflung.worker.service  # noqa: F401
from farflung.core.distances import DISTANCES
from farflung.core.warm_up import warm_up

for name in ("euclidean", "cosine"):
    warm_up(DISTANCES[name], sparse=False)
gc.freeze()  # or a child's collector would touch, and so copy, every page
