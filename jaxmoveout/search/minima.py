"""The whole way from a start to the best minimum that can be found, and to any others.

A search fits one or more sets of data, its rows. A start is a vector x of the free parameters, each
divided by its natural scale, such as 0.1 in ε. An orthorhombic medium has two labellings, since
either horizontal axis can be called x1.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.media.roles import ANISOTROPY, DELTA, EPSILON
from jaxmoveout.numerics.pytree import joined, part
from jaxmoveout.parameters.labelling import exchangeable, exchanged, is_isotropic, other_is_nearer
from jaxmoveout.parameters.naming import role_of
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.posterior.feasibility import UNCONSTRAINED_STD
from jaxmoveout.search.candidates import DECISIVE, TIE, Candidates, decisive
from jaxmoveout.search.multistart import Multistart
from jaxmoveout.search.stages import Stage
from jaxmoveout.search.starts import Moves, draws, probes
from jaxmoveout.search.top_down import ATTEMPTS, TopDown
from jaxmoveout.solver.objective import Objective
from jaxmoveout.solver.stopping import Outcome, highest_likely_chi2


class SearchPlan(NamedTuple):
    """The plan of the search. docs/theory/inversion.md lists its steps.

    Attributes:
        rounds: The most rounds of moves from one minimum to the next.
        few_rays: A problem with no more rays than this is cheap to fit again from many starts.
        other_rocks: How many runners-up are tried in their other labellings.
        finalists: How many get a full fit, if their costs lie within ``window`` of the best.
        extreme: An anisotropy is extreme if it lies this many natural scales from the start, and
            ``surely`` standard deviations beyond that.
        poor: With no start to trust, a cost this many times the likely one is a `POOR_FIT`.
    """

    top_down: TopDown
    rounds: int = 6
    few_rays: int = 64
    other_rocks: int = 2
    finalists: int = 6
    window: float = 8.0
    extreme: float = 5.0
    surely: float = 3.0
    poor: float = 4.0

    def run(
        self, search: Multistart, start: np.ndarray, labels: Parameters
    ) -> tuple[Candidates, Candidates]:
        """The best fit to each row of data, and all the minima that were found.

        A ``start`` that has all its bottoms is fitted directly. Then the layers, if the model has
        any, are searched for other minima. Each orthorhombic medium ends with its x1 and x2 axes
        named as they most nearly are in the reference model ``labels``.
        """
        top_down, rows = self.top_down, np.arange(len(search.observed))
        whole, objective = Stage(top_down.fitter), top_down.fitter.objective
        best = minima = Candidates.untried(rows, np.tile(start, (len(rows), 1)))
        if not top_down.bottoms.unbuilt:
            best = minima = search.finished(whole, minima)
        if top_down.layers:
            minima = self._all_minima(search, minima, start)
            best = _best(search, whole, self._without_extremes(search, minima), labels)
        return self.judged(best, objective), minima

    def judged(self, best: Candidates, objective: Objective) -> Candidates:
        """The fits, with `Outcome.POOR_FIT` set in place for those that converged from a start with
        missing bottoms to a χ² far above the likely one.
        """
        if self.top_down.bottoms.unbuilt and objective.loss == "squares":
            misses = best.cost > self.poor * highest_likely_chi2(objective.freedom)
            best.outcome[misses & (best.outcome == Outcome.CONVERGED)] = Outcome.POOR_FIT
        return best

    def _all_minima(self, search: Multistart, known: Candidates, start: np.ndarray) -> Candidates:
        """The ``known`` fits, with all further minima that are found.

        A row whose best fit is poor or has not converged is fitted layer by layer from the top
        down, from ``start``. If the data have S1 or S2, or few rays, minima are also sought near
        the best fits, and a row that stays poor gets further attempts, until two in a row end
        alike.
        """
        top_down, fitter, best = self.top_down, self.top_down.fitter, known.chosen()
        changed, freedom = np.ones(len(best.row), bool), fitter.objective.freedom
        many_minima = top_down.split_shear or fitter.system.rays <= self.few_rays
        many_minima &= fitter.stopping.max_steps >= top_down.steps
        for attempt in range(len(ATTEMPTS) if many_minima else 1):
            if search.is_spent and np.isfinite(best.cost).all():
                break
            # With S1 and S2 a false minimum can fit nearly well, so later attempts ask for a χ²
            # that noise gives nine times in ten.
            strict = top_down.split_shear and attempt
            highest_chi2 = (
                freedom + 1.4 * np.sqrt(2 * freedom) if strict else highest_likely_chi2(freedom)
            )
            poor = best.row[
                changed & ((best.outcome != Outcome.CONVERGED) | (best.cost > highest_chi2))
            ]
            seeds = part(best, np.isfinite(best.cost) & (attempt == 0))
            if poor.size:
                found = top_down.fitted(search, poor, start, attempt)
                if top_down.split_shear and many_minima:
                    seeds = seeds.plus(found)
                else:
                    known = known.plus(search.finished(Stage(fitter), found))
                    seeds = known.of(np.r_[seeds.row, poor]).chosen()
            if many_minima and seeds.row.size:
                known = known.plus(self._minima_near(search, seeds, poor))
            before, best = best, known.chosen()
            changed = (best.cost < 0.99 * before.cost - TIE) | (best.present > before.present)
            changed |= best.outcome != Outcome.CONVERGED
        return known

    def _minima_near(self, search: Multistart, seeds: Candidates, poor: np.ndarray) -> Candidates:
        """The best few minima that are reached from the starts ``seeds``, and from variants of the
        best fits to them. They are found with a weak prior on the rock, and then fitted in full
        without it.

        With S1 and S2 data, the variants relabel a medium, exchange its shear waves or turn its
        axes. With few rays they also step along the least constrained directions, and add dips
        across a 2D line. ``poor`` lists the rows for which no start led straight to a good fit.
        With few rays, S1 and S2 data and several layers, those rows get random starts too.
        """
        top_down, fitter = self.top_down, self.top_down.fitter
        parameters = fitter.system.parameters
        rough = Stage(fitter).rough().regularized()
        moves = Moves(parameters, top_down.media if top_down.split_shear else [])

        def normal_at(fits: Candidates) -> np.ndarray:
            return np.nan_to_num(search.normal(rough, fits)[0])

        found = search.explored(rough, search.screened(rough, seeds), moves, self.rounds)
        # A runner-up may fit worse only because of the way that its axes are labelled.
        runners_up = found.best(parameters, self.other_rocks + 1, DECISIVE, by_rock=True)
        best = found.first()
        runners_up = part(
            runners_up, np.diff(runners_up.row, prepend=-1) == 0
        )  # less each row's best
        starts = moves.relabelled(runners_up)
        if fitter.system.rays <= self.few_rays and fitter.system.subspaces is None:
            starts.append(probes(best, normal_at(best)))
            if len(moves.media) > 1 and (centres := best.plus(runners_up).of(poor)).row.size:
                starts.append(draws(centres, normal_at(centres)))
            starts += [] if top_down.line is None else moves.with_cross_dips(best, top_down.line)
        if starts and not search.is_spent:
            found = found.plus(search.screened(rough, joined(starts), best))
            gained = found.of(best.row[found.first().cost < best.cost - TIE])
            found = found.plus(search.explored(rough, gained, moves, self.rounds))
        finalists = found.best(parameters, self.finalists, self.window, by_rock=True)
        return search.finished(Stage(fitter), finalists)

    def _without_extremes(self, search: Multistart, minima: Candidates) -> Candidates:
        """The minima, without those that converged to an extreme anisotropy, unless they fit
        decisively better than all other converged minima of their row.

        Rock that nobody has seen can fit noisy picks as well as the true rock does.
        """
        fitter, converged = self.top_down.fitter, minima.outcome == Outcome.CONVERGED
        parameters = fitter.system.parameters
        is_anisotropy = [role_of(name) in (ANISOTROPY, DELTA, EPSILON) for name in parameters.names]
        excess = np.abs(minima.x - np.asarray(parameters.start)) * is_anisotropy - self.extreme
        if not (extreme := (excess > 0).any(1) & converged).any():
            return minima
        normal = search.normal(Stage(fitter), part(minima, extreme))
        excess, ridge = excess[extreme], np.full(extreme.sum(), 1 / UNCONSTRAINED_STD**2)
        significant, every = np.zeros(len(excess), bool), np.ones(excess.shape, bool)
        for place in np.flatnonzero((excess > 0).any(0)):
            variance = normal.solve(
                ridge, 1.0 * every * (np.arange(len(is_anisotropy)) == place), every
            )
            significant |= excess[:, place] > self.surely * np.sqrt(np.abs(variance[:, place]))
        extreme[extreme] = significant
        mild, least = ~extreme & converged, np.full(len(search.steps), np.inf)
        np.minimum.at(least, minima.row[mild], minima.cost[mild])
        return part(minima, ~extreme | decisive(minima.cost, least[minima.row]))


def _best(search: Multistart, stage: Stage, minima: Candidates, like: Parameters) -> Candidates:
    """The best fit to each row, with its axes labelled as in ``like``.

    Relabelling can raise a fit's cost. Where it does, the runners-up are labelled and compared too.
    """
    best = minima.chosen()
    before = best.cost.copy()
    best = labelled(search, stage, best, like)
    others = minima.of(best.row[best.cost > before + TIE])
    place = np.searchsorted(best.row, others.row)
    promising = (others.cost != before[place]) & (others.cost < best.cost[place] + DECISIVE / 2)
    return best.plus(labelled(search, stage, part(others, promising), like)).chosen()


def labelled(search: Multistart, stage: Stage, fits: Candidates, like: Parameters) -> Candidates:
    """The fits, changed in place so that each orthorhombic medium has the labelling of its axes
    that is nearest that of ``like``, unless the data want the other. They must want it decisively,
    except where ``like`` is isotropic and names no axes.

    The labellings are different models where δ3 is held or vs0 has a prior, so each is fitted.
    """
    parameters = stage.fitter.system.parameters
    search = search._replace(budget=np.inf)
    least = np.where(fits.outcome == Outcome.CONVERGED, fits.cost, np.inf)

    def relabel(media: list[str], allowed: np.ndarray) -> np.ndarray:
        """Refit the ``allowed`` fits with these media in their nearer labelling, and keep those
        that fit as well. It returns how many of the media each fit has still to relabel.
        """
        values, count = np.asarray(parameters.values(fits.x)), np.zeros(len(least), int)
        highest_cost = least + DECISIVE
        for medium in media:
            other = exchanged(parameters, values, medium)
            nearer = other_is_nearer(like, values, other, medium) & allowed
            values, count = np.where(nearer[:, None], other, values), count + nearer
            highest_cost = np.where(nearer & is_isotropic(like, medium), least + TIE, highest_cost)
        rows = np.flatnonzero(count)
        tried = search.fit(stage.rough(), Moves(parameters).to(part(fits, rows), values[rows]))
        promising = tried.cost < highest_cost[rows] + DECISIVE
        rows, refits = rows[promising], search.finished(stage, part(tried, promising))
        taken = (refits.outcome == Outcome.CONVERGED) & (refits.cost <= highest_cost[rows])
        taken &= ~decisive(least[rows], refits.cost)
        fits.replace(rows[taken], part(refits, taken))
        count[rows[taken]] = 0
        return count

    # Mostly one refit serves all media. If it leaves several, they are tried singly.
    several = relabel(exchangeable(parameters), np.ones(len(least), bool)) > 1
    if several.any():
        for medium in exchangeable(parameters):
            relabel([medium], several)
    return fits
