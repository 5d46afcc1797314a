"""Textbook models that are not in the catalogue, written as a newcomer would write them.

`exact` is the closed form of the positive equilibrium, which exists where all of it is positive.
It uses NumPy, and popjax never sees it.
"""

import jax.numpy as jnp
import numpy as np

import popjax as pj


class SEIR(pj.Flow):
    """Measles in a town, in days."""

    beta: float = 0.5
    sigma: float = 0.2
    gamma: float = 0.1
    mu: float = 0.01
    town: float = 1e5

    def initial_state(self):
        return {"S": 99999.0, "E": 0.0, "I": 1.0, "R": 0.0}

    def rates(self, v, t):
        infections = self.beta * v["S"] * v["I"] / self.town
        return {
            "S": self.mu * (self.town - v["S"]) - infections,
            "E": infections - (self.sigma + self.mu) * v["E"],
            "I": self.sigma * v["E"] - (self.gamma + self.mu) * v["I"],
            "R": self.gamma * v["I"] - self.mu * v["R"],
        }

    def exact(m):
        S = m.town * (m.sigma + m.mu) * (m.gamma + m.mu) / (m.beta * m.sigma)
        E = m.mu * (m.town - S) / (m.sigma + m.mu)
        sick = m.sigma * E / (m.gamma + m.mu)
        return {"S": S, "E": E, "I": sick, "R": m.gamma * sick / m.mu}


class SIRS(pj.Flow):
    """Waning immunity in a closed population of 1,000."""

    beta: float = 0.6
    gamma: float = 0.2
    waning: float = 0.05

    def initial_state(self):
        return {"S": 999, "I": 1, "R": 0}

    def rates(self, v, t):
        infections = self.beta * v["S"] * v["I"] / (v["S"] + v["I"] + v["R"])
        return {
            "S": self.waning * v["R"] - infections,
            "I": infections - self.gamma * v["I"],
            "R": self.gamma * v["I"] - self.waning * v["R"],
        }

    def exact(m):
        S = 1000 * m.gamma / m.beta
        sick = (1000 - S) * m.waning / (m.waning + m.gamma)
        return {"S": S, "I": sick, "R": 1000 - S - sick}


class RossMacdonald(pj.Flow):
    """The shares of people and of mosquitoes that carry malaria."""

    bites: float = 0.3
    ratio: float = 2.0
    recovery: float = 0.05
    death: float = 0.12

    def initial_state(self):
        return {"x": 0.01, "y": 0.0}

    def rates(self, v, t):
        return {
            "x": 0.5 * self.ratio * self.bites * v["y"] * (1 - v["x"]) - self.recovery * v["x"],
            "y": 0.5 * self.bites * v["x"] * (1 - v["y"]) - self.death * v["y"],
        }

    def exact(m):
        to_people, to_mosquitoes = 0.5 * m.ratio * m.bites, 0.5 * m.bites
        excess = to_people * to_mosquitoes - m.recovery * m.death
        return {
            "x": excess / (to_mosquitoes * (to_people + m.recovery)),
            "y": excess / (to_people * (to_mosquitoes + m.death)),
        }


class Dengue(pj.Flow):
    """People who recover and mosquitoes that incubate."""

    beta: float = 0.4
    gamma: float = 0.15
    mu: float = 0.01
    incubation: float = 0.1
    death: float = 0.1
    emergence: float = 3000.0

    def initial_state(self):
        return {"S": 9990.0, "I": 10.0, "R": 0.0, "Sv": 3e4, "Ev": 0.0, "Iv": 0.0}

    def rates(self, v, t):
        people, vectors = self.beta * v["S"] * v["Iv"] / 1e4, self.beta * v["Sv"] * v["I"] / 1e4
        return {
            "S": self.mu * (1e4 - v["S"]) - people,
            "I": people - (self.gamma + self.mu) * v["I"],
            "R": self.gamma * v["I"] - self.mu * v["R"],
            "Sv": self.emergence - vectors - self.death * v["Sv"],
            "Ev": vectors - (self.incubation + self.death) * v["Ev"],
            "Iv": self.incubation * v["Ev"] - self.death * v["Iv"],
        }

    def exact(m):
        b, leaving = m.beta / 1e4, m.gamma + m.mu
        force = b * b * m.emergence * m.incubation / (m.death * (m.incubation + m.death))
        sick = (1e4 * force - leaving * m.death) / (leaving * (b + force / m.mu))
        Sv = m.emergence / (b * sick + m.death)
        Ev = b * Sv * sick / (m.incubation + m.death)
        people = {"S": 1e4 - leaving * sick / m.mu, "I": sick, "R": m.gamma * sick / m.mu}
        return people | {"Sv": Sv, "Ev": Ev, "Iv": m.incubation * Ev / m.death}


class Virus(pj.Flow):
    """Target cells, infected cells and virions in a millilitre of blood."""

    supply: float = 1e4
    d: float = 0.01
    beta: float = 2.4e-8
    delta: float = 1.0
    p: float = 4000.0
    c: float = 23.0

    def initial_state(self):
        return {"T": 1e6, "I": 0.0, "V": 1e-3}

    def rates(self, v, t):
        infections = self.beta * v["T"] * v["V"]
        return {
            "T": self.supply - self.d * v["T"] - infections,
            "I": infections - self.delta * v["I"],
            "V": self.p * v["I"] - self.c * v["V"],
        }

    def exact(m):
        T = m.delta * m.c / (m.beta * m.p)
        infected = (m.supply - m.d * T) / m.delta
        return {"T": T, "I": infected, "V": m.p * infected / m.c}


class Macroparasite(pj.Flow):
    """Anderson and May's hosts and their aggregated worms."""

    a: float = 1.0
    b: float = 0.5
    alpha: float = 0.1
    mu: float = 0.5
    eggs: float = 6.0
    half: float = 100.0
    k: float = 1.0

    def initial_state(self):
        return {"H": 50.0, "P": 10.0}

    def rates(self, v, t):
        H, P = v["H"], v["P"]
        losses = self.b + self.mu + self.alpha + self.alpha * (self.k + 1) / self.k * P / H
        return {
            "H": (self.a - self.b) * H - self.alpha * P,
            "P": P * (self.eggs * H / (self.half + H) - losses),
        }

    def exact(m):
        losses = m.b + m.mu + m.alpha + (m.a - m.b) * (m.k + 1) / m.k
        H = m.half * losses / (m.eggs - losses)
        return {"H": H, "P": H * (m.a - m.b) / m.alpha}


class Levins(pj.Flow):
    """The occupied share of patches, some of which have been destroyed."""

    c: float = 0.5
    e: float = 0.1
    destroyed: float = 0.2

    def initial_state(self):
        return {"p": 0.1}

    def rates(self, v, t):
        return {"p": self.c * v["p"] * (1 - self.destroyed - v["p"]) - self.e * v["p"]}

    def exact(m):
        return {"p": 1 - m.destroyed - m.e / m.c}


class CompetitionColonisation(pj.Flow):
    """Tilman's better competitor and better coloniser."""

    c1: float = 0.2
    c2: float = 0.8
    m: float = 0.1

    def initial_state(self):
        return {"p1": 0.05, "p2": 0.05}

    def rates(self, v, t):
        p1, p2 = v["p1"], v["p2"]
        return {
            "p1": self.c1 * p1 * (1 - p1) - self.m * p1,
            "p2": self.c2 * p2 * (1 - p1 - p2) - self.m * p2 - self.c1 * p1 * p2,
        }

    def exact(m):
        p1 = 1 - m.m / m.c1
        return {"p1": p1, "p2": 1 - p1 - (m.m + m.c1 * p1) / m.c2}


class MayLeonard(pj.Flow):
    """Three competitors in a ring, held in one array."""

    alpha: float = 0.4
    beta: float = 1.2

    def initial_state(self):
        return {"N": jnp.array([0.5, 0.3, 0.1])}

    def rates(self, v, t):
        N = v["N"]
        return {"N": N * (1 - N - self.alpha * jnp.roll(N, -1, 0) - self.beta * jnp.roll(N, 1, 0))}

    def exact(m):
        return {"N": np.stack([1 / (1 + m.alpha + m.beta)] * 3)}


class Chemostat(pj.Flow):
    """Monod's bacteria, in cells a litre, on glucose, in moles a litre."""

    D: float = 0.3
    inflow: float = 1e-3
    most: float = 1.0
    half: float = 2e-5
    cells: float = 5e13

    def initial_state(self):
        return {"S": 0.0, "X": 1e9}

    def rates(self, v, t):
        growth = self.most * v["S"] / (self.half + v["S"]) * v["X"]
        return {
            "S": self.D * (self.inflow - v["S"]) - growth / self.cells,
            "X": growth - self.D * v["X"],
        }

    def exact(m):
        S = m.half * m.D / (m.most - m.D)
        return {"S": S, "X": m.cells * (m.inflow - S)}


class Droop(pj.Flow):
    """Algae that grow on their store of a nutrient."""

    D: float = 0.4
    inflow: float = 10.0
    uptake: float = 2.0
    half: float = 1.0
    most: float = 1.5
    least: float = 0.5

    def initial_state(self):
        return {"S": 10.0, "Q": 1.0, "X": 0.1}

    def rates(self, v, t):
        uptake = self.uptake * v["S"] / (self.half + v["S"])
        growth = self.most * (1 - self.least / v["Q"])
        return {
            "S": self.D * (self.inflow - v["S"]) - uptake * v["X"],
            "Q": uptake - growth * v["Q"],
            "X": (growth - self.D) * v["X"],
        }

    def exact(m):
        Q = m.least / (1 - m.D / m.most)
        S = m.half * m.D * Q / (m.uptake - m.D * Q)
        return {"S": S, "Q": Q, "X": (m.inflow - S) / Q}


class Quota(pj.Flow):
    """A logistic stock, in tonnes, under a fixed catch."""

    r: float = 0.4
    K: float = 5e4
    catch: float = 3000.0

    def initial_state(self):
        return {"B": 3e4}

    def rates(self, v, t):
        return {"B": self.r * v["B"] * (1 - v["B"] / self.K) - self.catch}

    def exact(m):
        return {"B": m.K / 2 * (1 + np.sqrt(1 - 4 * m.catch / (m.r * m.K)))}


class OpenAccess(pj.Flow):
    """Gordon and Schaefer's fishery, where effort follows profit."""

    r: float = 0.5
    K: float = 1e6
    q: float = 1e-4
    price: float = 200.0
    cost: float = 6000.0
    entry: float = 5e-5

    def initial_state(self):
        return {"B": 1e6, "E": 10.0}

    def rates(self, v, t):
        B, E = v["B"], v["E"]
        return {
            "B": self.r * B * (1 - B / self.K) - self.q * E * B,
            "E": self.entry * E * (self.price * self.q * B - self.cost),
        }

    def exact(m):
        B = m.cost / (m.price * m.q)
        return {"B": B, "E": m.r * (1 - B / m.K) / m.q}


class FoodChain(pj.Flow):
    """Four trophic levels with linear responses."""

    K: float = 30.0
    a: float = 0.5
    e: float = 0.4
    d: float = 0.2

    def initial_state(self):
        return {"plant": 10.0, "grazer": 1.0, "hunter": 0.5, "top": 0.1}

    def rates(self, v, t):
        plant, grazer, hunter, top = (v[k] for k in ("plant", "grazer", "hunter", "top"))
        return {
            "plant": plant * (2 * (1 - plant / self.K) - self.a * grazer),
            "grazer": grazer * (self.e * self.a * plant - self.d - self.a * hunter),
            "hunter": hunter * (self.e * self.a * grazer - self.d - self.a * top),
            "top": top * (self.e * self.a * hunter - self.d),
        }

    def exact(m):
        hunter = m.d / (m.e * m.a)
        plant = (m.d + m.a * hunter) / (m.e * m.a)
        grazer = 2 * (1 - plant / m.K) / m.a
        return {"plant": plant, "grazer": grazer, "hunter": hunter, "top": m.e * grazer - m.d / m.a}


class Intraguild(pj.Flow):
    """Holt and Polis's consumer, and a predator that eats both it and its resource."""

    K: float = 2.0
    a: float = 0.2
    eaten: float = 0.5
    d: float = 0.5

    def initial_state(self):
        return {"R": 1.0, "N": 0.5, "P": 0.5}

    def rates(self, v, t):
        R, N, P = v["R"], v["N"], v["P"]
        return {
            "R": R * (1 - R / self.K - N - self.a * P),
            "N": N * (R - 0.3 - self.eaten * P),
            "P": P * (self.a * R + 2 * self.eaten * N - self.d),
        }

    def exact(m):
        R = (m.eaten - m.d / 2 + 0.3 * m.a) / (m.eaten / m.K + m.a / 2)
        return {"R": R, "N": (m.d - m.a * R) / (2 * m.eaten), "P": (R - 0.3) / m.eaten}


class Plankton(pj.Flow):
    """Nutrient, phytoplankton and zooplankton, which share 5 units of nitrogen."""

    uptake: float = 0.5
    grazing: float = 0.6
    loss: float = 0.1
    death: float = 0.2

    def initial_state(self):
        return {"N": 4.0, "P": 0.75, "Z": 0.25}

    def rates(self, v, t):
        taken, grazed = self.uptake * v["N"] * v["P"], self.grazing * v["P"] * v["Z"]
        return {
            "N": self.loss * v["P"] + self.death * v["Z"] + 0.7 * grazed - taken,
            "P": taken - grazed - self.loss * v["P"],
            "Z": 0.3 * grazed - self.death * v["Z"],
        }

    def exact(m):
        P = m.death / (0.3 * m.grazing)
        Z = (m.uptake * (5 - P) - m.loss) / (m.uptake + m.grazing)
        return {"N": 5 - P - Z, "P": P, "Z": Z}


class HollingTanner(pj.Flow):
    """A predator whose carrying capacity is its prey."""

    a: float = 1.0
    half: float = 0.1
    s: float = 0.5

    def initial_state(self):
        return {"x": 0.5, "y": 0.2}

    def rates(self, v, t):
        x, y = v["x"], v["y"]
        return {"x": x * (1 - x) - self.a * x * y / (self.half + x), "y": self.s * y * (1 - y / x)}

    def exact(m):
        b = 1 - m.a - m.half
        x = (b + np.sqrt(b * b + 4 * m.half)) / 2
        return {"x": x, "y": x}


class Hassell(pj.Map):
    """Competition that ranges from contest to scramble."""

    R: float = 5.0
    a: float = 0.01
    b: float = 4.0

    def initial_state(self):
        return {"N": 10}

    def step(self, v, t):
        return {"N": self.R * v["N"] / (1 + self.a * v["N"]) ** self.b}

    def exact(m):
        return {"N": (m.R ** (1 / m.b) - 1) / m.a}


class NicholsonBailey(pj.Map):
    """Parasitoids that search at random. Every orbit spirals outwards."""

    R: float = 2.0
    a: float = 0.068
    c: float = 1.0

    def initial_state(self):
        return {"H": 25.0, "P": 10.0}

    def step(self, v, t):
        escape = jnp.exp(-self.a * v["P"])
        return {"H": self.R * v["H"] * escape, "P": self.c * v["H"] * (1 - escape)}

    def exact(m):
        P = np.log(m.R) / m.a
        return {"H": P * m.R / (m.c * (m.R - 1)), "P": P}


class ClumpedAttacks(pj.Map):
    """May's parasitoids, whose attacks follow a negative binomial."""

    R: float = 2.0
    a: float = 0.05
    k: float = 0.5

    def initial_state(self):
        return {"H": 50.0, "P": 10.0}

    def step(self, v, t):
        escape = (1 + self.a * v["P"] / self.k) ** -self.k
        return {"H": self.R * v["H"] * escape, "P": v["H"] * (1 - escape)}

    def exact(m):
        P = m.k * (m.R ** (1 / m.k) - 1) / m.a
        return {"H": P * m.R / (m.R - 1), "P": P}


class LeslieGower(pj.Map):
    """Two flour beetles in competition."""

    b1: float = 3.0
    b2: float = 2.5
    c12: float = 0.5
    c21: float = 0.4

    def initial_state(self):
        return {"x": 10.0, "y": 10.0}

    def step(self, v, t):
        x, y = v["x"], v["y"]
        return {
            "x": self.b1 * x / (1 + 0.01 * (x + self.c12 * y)),
            "y": self.b2 * y / (1 + 0.01 * (y + self.c21 * x)),
        }

    def exact(m):
        K1, K2, overlap = 100 * (m.b1 - 1), 100 * (m.b2 - 1), 1 - m.c12 * m.c21
        return {"x": (K1 - m.c12 * K2) / overlap, "y": (K2 - m.c21 * K1) / overlap}


class FishedStages(pj.Map):
    """Eggs, juveniles and fished adults, with Beverton-Holt recruitment."""

    fecundity: float = 2e4
    early: float = 1e-4
    crowding: float = 1e-9
    F: float = 0.2

    def initial_state(self):
        return {"eggs": 0.0, "young": 0.0, "adults": 1000.0}

    def step(self, v, t):
        return {
            "eggs": self.fecundity * v["adults"],
            "young": self.early * v["eggs"] / (1 + self.crowding * v["eggs"]),
            "adults": 0.5 * v["young"] + jnp.exp(-0.2 - self.F) * v["adults"],
        }

    def exact(m):
        per_recruit = 0.5 / (1 - np.exp(-0.2 - m.F))
        eggs = (m.fecundity * m.early * per_recruit - 1) / m.crowding
        adults = eggs / m.fecundity
        return {"eggs": eggs, "young": adults / per_recruit, "adults": adults}


class SourceSink(pj.Map):
    """A crowded source whose emigrants keep up a sink."""

    R: float = 3.0
    leaving: float = 0.3
    decline: float = 0.4

    def initial_state(self):
        return {"source": 20.0, "sink": 0.0}

    def step(self, v, t):
        grown = self.R * v["source"] / (1 + v["source"] / 100)
        return {
            "source": (1 - self.leaving) * grown,
            "sink": self.leaving * grown + jnp.exp(-self.decline) * v["sink"],
        }

    def exact(m):
        source = 100 * (m.R * (1 - m.leaving) - 1)
        arriving = source * m.leaving / (1 - m.leaving)
        return {"source": source, "sink": arriving / (1 - np.exp(-m.decline))}


class WeeklySIS(pj.Map):
    """An infection without immunity in a herd of 500, week by week."""

    beta: float = 0.6
    recovery: float = 0.25

    def initial_state(self):
        return {"S": 499.0, "I": 1.0}

    def step(self, v, t):
        net = self.beta * v["S"] * v["I"] / (v["S"] + v["I"]) - self.recovery * v["I"]
        return {"S": v["S"] - net, "I": v["I"] + net}

    def exact(m):
        S = 500 * m.recovery / m.beta
        return {"S": S, "I": 500 - S}


class DailySEIR(pj.Map):
    """The town's measles again, a day at a time."""

    beta: float = 0.4
    sigma: float = 0.2
    gamma: float = 0.1
    mu: float = 1e-3

    def initial_state(self):
        return {"S": 99990.0, "E": 0.0, "I": 10.0}

    def step(self, v, t):
        infections = self.beta * v["S"] * v["I"] / 1e5
        return {
            "S": v["S"] + self.mu * (1e5 - v["S"]) - infections,
            "E": v["E"] + infections - (self.sigma + self.mu) * v["E"],
            "I": v["I"] + self.sigma * v["E"] - (self.gamma + self.mu) * v["I"],
        }

    def exact(m):
        S = 1e5 * (m.sigma + m.mu) * (m.gamma + m.mu) / (m.beta * m.sigma)
        E = m.mu * (1e5 - S) / (m.sigma + m.mu)
        return {"S": S, "E": E, "I": m.sigma * E / (m.gamma + m.mu)}


class StagedPredator(pj.Map):
    """Ricker prey, and a predator whose young take a year to mature."""

    r: float = 1.0
    K: float = 1000.0
    a: float = 0.01
    births: float = 0.004
    death: float = 0.5

    def initial_state(self):
        return {"prey": 500.0, "young": 0.0, "adults": 5.0}

    def step(self, v, t):
        return {
            "prey": v["prey"] * jnp.exp(self.r * (1 - v["prey"] / self.K) - self.a * v["adults"]),
            "young": self.births * v["prey"] * v["adults"],
            "adults": 0.2 * v["young"] + jnp.exp(-self.death) * v["adults"],
        }

    def exact(m):
        prey = (1 - np.exp(-m.death)) / (0.2 * m.births)
        adults = m.r * (1 - prey / m.K) / m.a
        return {"prey": prey, "young": m.births * prey * adults, "adults": adults}
