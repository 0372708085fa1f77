"""Pairs bands by their names, where there are no wavelengths to go by."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from rsdeploy_runtime.core.band_words import (
    band_number,
    common_name,
    date_in,
    plain_name,
    undated_words,
)
from rsdeploy_runtime.core.colour_channels import (
    OTHER_CHANNEL,
    are_channels,
    are_default_channels,
    are_reordered_primaries,
    names_or_colours,
)
from rsdeploy_runtime.core.errors import InputError, warn
from rsdeploy_runtime.core.satellites import Numbering
from rsdeploy_runtime.core.sensors import Sensor, nanometres

_MOST_NUMBERED_BANDS = 20  # Beyond, `B1` to `B224` only count a cube's bands.
# Sentinel-2's in STAC. Alone, `nir08` is Landsat's one near infrared.
_STAC_NAMES = {"nir08": "narrow nir", "nir09": "water vapour"}

_Pairing = list[int | None]
"""For each band that a model uses, its place in the scene."""


def bands_by_name(sensor: Sensor, expected: Sensor, scene: str, model: str) -> list[int] | None:
    """Find the bands that `model` uses in `scene`, or None if only their order can tell."""
    names, trained = names_or_colours(sensor), names_or_colours(expected)
    if names and not trained and are_channels(names) and are_reordered_primaries(names):
        raise InputError(
            f"{scene} has its colours in the order {_listed(names)}, and {model} does not say in "
            "which it takes them. Train again, or save the bands in the order of training, as RGB."
        )
    if not names or not trained:
        return None
    if names == trained:
        return expected.used_bands
    if are_default_channels(names) and (len(names) != len(trained) or not are_channels(trained)):
        if len(names) == len(trained) and are_reordered_primaries(trained):
            raise InputError(
                f"{model} takes {_listed(trained)}, and {scene} is tagged as RGB, as most files of "
                "three bands are. Name its bands, or give them their wavelengths."
            )
        return None
    scene_side, model_side = _NamedBands(sensor, names), _NamedBands(expected, trained)
    return _NameMatcher(scene_side, model_side, expected.used_bands, scene, model).match()


def loose_name(name: str) -> str:
    """Return what a band is on any date: its number, else its common name, else its words."""
    if number := band_number(name):
        return f"b{number}"
    return common_name(name) or " ".join(undated_words(name))


class _NamedBands:
    """The names of one side, and what each says."""

    def __init__(self, sensor: Sensor, names: Sequence[str]) -> None:
        wavelengths = nanometres(sensor)
        self.names = names
        self.numbering = Numbering(names, None if wavelengths is None else wavelengths.tolist())
        self.numbers = [*map(band_number, names)]
        self.common_names = [
            common_name(name) or (band.common_name if band else None)
            for name, band in zip(names, self.numbering.bands, strict=True)
        ]
        if {"nir", "nir08"} <= {*map(plain_name, names)}:
            pairs = zip(names, self.common_names, strict=True)
            self.common_names = [
                _STAC_NAMES.get(plain_name(name), common) for name, common in pairs
            ]

    @property
    def counts_a_cube(self) -> bool:
        count = len(self.names)
        return count > _MOST_NUMBERED_BANDS and self.numbers == [*map(str, range(1, count + 1))]

    @property
    def spells_out_numbers(self) -> bool:
        """Whether each numbered name also says what it measures, as `B2 (blue)` does."""
        return all(common_name(name) for name in self.names if band_number(name))

    def as_written(self) -> list[str]:
        return [*map(plain_name, self.names)]

    def by_number(self) -> list[str]:
        return [*map(loose_name, self.names)]

    def by_meaning(self) -> list[str]:
        pairs = zip(self.common_names, self.names, strict=True)
        return [meaning or loose_name(name) for meaning, name in pairs]


class _NameMatcher:
    def __init__(
        self, has: _NamedBands, needs: _NamedBands, used: list[int], scene: str, model: str
    ) -> None:
        self._has, self._needs, self._used = has, needs, used
        self._scene, self._model = scene, model
        self._has_as_many = len(has.names) == len(needs.names)
        self._is_other_satellite = (
            has.numbering.is_certain
            and needs.numbering.is_certain
            and (not has.numbering.known or has.numbering.known != needs.numbering.known)
        )

    def match(self) -> list[int] | None:
        has, needs = self._has, self._needs
        if has.counts_a_cube and needs.counts_a_cube and self._used != [*range(len(has.names))]:
            return None
        if are_default_channels(needs.names) and not any(map(common_name, has.names)):
            return None  # The training file may have been a stack of these very bands.
        best: _Pairing = [None] * len(self._used)
        for reading in self._readings():
            pairing = self._pair(reading(has), reading(needs))
            if all(before in (None, band) for before, band in zip(best, pairing, strict=True)):
                best = pairing
            if None not in best:
                bands = [band for band in best if band is not None]
                self._tell_of_other_numbers(bands)
                return bands
        return self._in_order(best)

    def _readings(self) -> list[Callable[[_NamedBands], list[str]]]:
        """List the ways to read names, from the strictest. A later one only adds pairs."""
        if self._is_other_satellite:
            return [_NamedBands.by_meaning]
        if self._has.spells_out_numbers and self._needs.spells_out_numbers:
            return [_NamedBands.as_written, _NamedBands.by_meaning]
        self._require_same_numbering()
        return [_NamedBands.as_written, _NamedBands.by_number, _NamedBands.by_meaning]

    def _pair(self, has: list[str], needs: list[str]) -> _Pairing:
        """Pair equal names. Repeated ones are dates, and keep their turn in time or the file."""
        days = [[date_in(name) or "" for name in side.names] for side in (self._has, self._needs)]
        has_days = all(map(all, days))
        ours, theirs = (
            sorted(range(len(side)), key=side.__getitem__) if has_days else range(len(side))
            for side in days
        )
        places: defaultdict[str, list[int]] = defaultdict(list)
        for band in ours:
            places[has[band]].append(band)
        times_needed, dates = Counter[str](), {}
        for band in theirs:
            dates[band] = times_needed[needs[band]]
            times_needed[needs[band]] += 1
        wanted = [(needs[band], dates[band]) for band in self._used]
        used_dates = {date for _, date in wanted}
        if len(used_dates) == 1 and all(len(places[name]) == 1 for name, _ in wanted):
            return [places[name][0] for name, _ in wanted]
        if all(len(places[name]) > times_needed[name] <= len(used_dates) for name, _ in wanted):
            name = wanted[0][0]
            raise InputError(
                f"{self._scene} has {len(places[name])} bands like "
                f"{self._needs.names[self._used[0]]}, as of several dates or scenes, but "
                f"{self._model} takes {times_needed[name]}. Map each scene by itself."
            )
        return [places[name][date] if date < len(places[name]) else None for name, date in wanted]

    def _in_order(self, pairing: _Pairing) -> list[int] | None:
        """Take the bands in order if no name speaks against that, and otherwise refuse."""
        pairs = [*zip(self._used, pairing, strict=True)]
        missing = [band for band, place in pairs if place is None]
        if len(missing) == len(pairing):
            if not self._has_as_many and not self._is_other_satellite:
                return None
            doubtful = [b for b in missing if not self._has_as_many or self._contradict(b)]
        elif self._has_as_many and all(place in (None, band) for band, place in pairs):
            doubtful = [band for band in missing if not self._are_alike(band)]
        else:
            doubtful = missing
        if doubtful:
            raise self._missing_band(doubtful[0])
        return None if len(missing) == len(pairing) else self._used

    def _contradict(self, band: int) -> bool:
        """Tell whether both sides say what the band at this place is, and differ."""
        sides = self._has, self._needs
        return any(
            None not in said and said[0] != said[1]
            for said in ([s.numbers[band] for s in sides], [s.common_names[band] for s in sides])
        )

    def _are_alike(self, band: int) -> bool:
        """Tell whether one name at this place only says more than the other, as `height_m` does."""
        names = self._has.names[band], self._needs.names[band]
        fewer, more = sorted(({*undated_words(name)} for name in names), key=len)
        return (OTHER_CHANNEL in names or set() < fewer <= more) and not self._contradict(band)

    def _require_same_numbering(self) -> None:
        has, needs = self._has, self._needs
        numbers = {number for band in self._used if (number := needs.numbers[band])}
        if has.numbering.may_differ_from(needs.numbering, numbers):
            fix = (
                "Put the satellite in the file's name, as LC08 or LT05."
                if needs.numbering.is_certain
                else "Train on a file whose name has the satellite, as LC08 or LT05."
            )
            raise InputError(
                f"{self._scene} has the bands {_listed(has.names)}, and {self._model} "
                f"{_listed(needs.names)}. These numbers mean other bands on each satellite. {fix}"
            )

    def _tell_of_other_numbers(self, bands: list[int]) -> None:
        has, needs = self._has, self._needs
        for place, band in zip(bands, self._used, strict=True):
            if self._is_other_satellite and has.numbers[place] != needs.numbers[band]:
                warn(
                    f"{self._scene} numbers its bands otherwise than the satellite of "
                    f"{self._model}, so they were paired by what they measure: "
                    f"{has.names[place]} for {needs.names[band]}, and so on."
                )
                return

    def _missing_band(self, band: int) -> InputError:
        name, measured = self._needs.names[band], self._needs.common_names[band]
        if self._is_other_satellite and measured:
            return InputError(
                f"{self._scene} is from another satellite, and none of {_listed(self._has.names)} "
                f"is the {measured} band that {self._model} needs as {name}. Train with --bands on "
                "those that both have."
            )
        return InputError(
            f"{self._scene} has no band named {name}, which {self._model} needs; it has "
            f"{_listed(self._has.names)}. Add that band, or name the bands as in training."
        )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 8 else [*names[:6], "...", names[-1]])
