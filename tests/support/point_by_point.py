"""The paper's streaming algorithm, a point at a time, on a distance matrix. The block code is held to this."""

from itertools import combinations


class PointByPoint:
    def __init__(self, matrix, rules, k, *, clusters=None, epsilon=None, growth=1.02, delegate_rule="independent"):
        self.d, self.rules, self.k = matrix, rules, k
        self.clusters, self.epsilon, self.growth, self.paper = clusters, epsilon, growth, delegate_rule == "paper"
        self.R = 0.0
        self.delegates = {}
        self.members = {}

    @property
    def separation(self):
        return self.epsilon * self.R / (32 * self.k) if self.epsilon else self.R

    def add(self, x):
        if not self.rules.allows([x], self.k):
            return
        nearest = min(self.delegates, key=lambda z: self.d[x, z], default=None)
        if nearest is None or self.d[x, nearest] > self.separation * (2 if self.epsilon else self.growth):
            self.delegates[x], self.members[x] = [x], [x]
        else:
            self.members[nearest].append(x)
            self._handle(x, nearest)
        first = next(iter(self.delegates))
        if self.epsilon and self.d[x, first] > 2 * self.R:
            self.R = self.d[x, first]
            self._restructure()
        while self.clusters and len(self.delegates) > self.clusters:
            self.R = self.R * self.growth or min(self.d[u, v] for u, v in combinations(self.delegates, 2))
            self._restructure()

    def _restructure(self):
        kept = []
        for z in self.delegates:
            if all(self.d[z, other] > self.separation for other in kept):
                kept.append(z)
        for z in [z for z in self.delegates if z not in kept]:
            heir = min(kept, key=lambda other: self.d[z, other])
            self.members[heir] += self.members.pop(z)
            for x in self.delegates.pop(z):
                self._handle(x, heir)

    def _handle(self, x, z):
        held, kind = self.delegates[z], self.rules.matroid.name
        if not self.paper or kind in ("uniform", "partition", "quotas"):
            if self._independent([*held, x]):
                held.append(x)
        elif len(self._greedy(held)) < self.k:
            categories = self.rules.categories
            if kind != "transversal" or any(sum(c in categories[y] for y in held) < self.k for c in categories[x]):
                held.append(x)
                if len(self._greedy(held)) == self.k:
                    self.delegates[z] = self._greedy(held)

    def _greedy(self, points):
        chosen = []
        for x in points:
            if self._independent([*chosen, x]):
                chosen.append(x)
        return chosen

    def _independent(self, ids):
        room = self.k + (sum(self.rules.matroid.at_least.values()) if self.rules.matroid.name == "quotas" else 0)
        return len(ids) <= room and self.rules.allows(ids, room)
