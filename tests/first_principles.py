"""A slow twin that shares no formula with the package: it follows waves along paths and adds up their
power.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

LIGHT = 299_792_458.0


@dataclass
class World:
    """An instrument as it is.

    Angles are in rad. `gain` is α over its ideal value, (plane, horn, detector).
    """

    horns: np.ndarray
    detectors: np.ndarray
    gain: np.ndarray
    jones: np.ndarray
    plate: np.ndarray
    steps: np.ndarray
    weights: np.ndarray
    width: np.ndarray
    tilt: np.ndarray
    ellipticity: np.ndarray
    skirt: float = 0.0
    table: tuple | None = None  # angles and power, and the width that they stand for
    face: float = 0.0
    band: float = 0.0  # relative
    frequency: float = 150e9
    focal_length: float = 0.3
    secondary: float = field(default=np.radians(13))
    points: int = 5  # across the face
    tones: int = 12

    def _amplitude(self, towards):
        """Of each horn's beam, for unit vectors (horn, n, 3): (plane, horn, n)."""
        off = towards[..., :2] - self.tilt[:, None]
        squeeze = [np.eye(2) - np.array([[a, b], [b, -a]]) for a, b in self.ellipticity]
        sine = np.sqrt(np.einsum("ina,iab,inb->in", off, squeeze, off)) / self.width[..., None]
        power = 0.5 ** ((2 * sine) ** 2)
        if self.table:
            angles, values, width = self.table
            mirrored = CubicSpline(np.r_[-angles[:0:-1], angles], np.log(np.r_[values[:0:-1], values]))
            power = np.exp(mirrored(np.arcsin(sine * width)))
        return np.sqrt(power * 16 ** (-self.skirt * np.minimum(sine**4, 4)))

    def _paths(self, directions, distance):
        """From the source to each horn: the field's amplitude, and the length beyond that to the origin."""
        unit = np.column_stack([directions, np.sqrt(1 - (directions**2).sum(axis=1))])
        horns = np.column_stack([self.horns, np.zeros(len(self.horns))])
        if np.isinf(distance):
            return self._amplitude(np.broadcast_to(unit, (len(horns), *unit.shape))), -horns @ unit.T
        rays = distance * unit - horns[:, None]
        length = np.linalg.norm(rays, axis=-1)
        return self._amplitude(rays / length[..., None]) * distance / length, length - distance

    def waves(self, directions, distance=np.inf):
        """For each point of the face and the band, its share and the scalar field (plane, horn, n,
        detector).
        """
        amplitude, length = self._paths(directions, distance)
        nodes, shares = np.polynomial.legendre.leggauss(self.points if self.face else 1)
        tones, parts = np.polynomial.legendre.leggauss(self.tones if self.band else 1)

        def leaving(spots):
            rays = np.column_stack([spots, np.full(len(spots), self.focal_length)])
            return (rays / np.linalg.norm(rays, axis=1, keepdims=True))[:, :2]

        secondary = 0.5 ** (2 * (leaving(self.detectors) ** 2).sum(axis=1) / self.secondary**2)
        field = amplitude[..., None] * (abs(self.gain) * secondary)[:, :, None]
        wavenumber = 2 * np.pi * self.frequency / LIGHT
        for a, b in np.ndindex(len(nodes), len(nodes)):
            # A lens brings a plane wave to a point, so a horn's path there is shorter by its place along it.
            shorter = self.horns @ leaving(self.detectors + nodes[[a, b]] * self.face / 2).T
            path = length[..., None] - (shorter + np.angle(self.gain) / wavenumber)[:, :, None]
            for tone, part in zip(tones, parts, strict=True):
                yield (
                    shares[a] * shares[b] * part / 8,
                    field * np.exp(-1j * wavenumber * (1 + tone * self.band / 2) * path),
                )

    def polarised(self, stokes, angle):
        """The fields (mode, plane, horn, step) of two independent waves that make up a source turned by
        `angle`.
        """
        i, q, u, v = stokes
        powers, modes = np.linalg.eigh(np.array([[i + q, u - 1j * v], [u + 1j * v, i - q]]) / 2)
        turn = [expm(np.array([[0, -x], [x, 0]])) for x in (angle, *self.steps)]
        after = np.array([one @ self.plate @ one.T @ turn[0] @ modes for one in turn[1:]])
        return powers, np.einsum("iea,sam->meis", self.jones, after)

    def fringes(self, directions, stokes, distance=np.inf, roll=None, power=None):
        """The power with two horns open, less that with each alone: (baseline, plane, pointing, channel,
        detector).
        """
        i, j = np.triu_indices(len(self.horns), 1)
        scalar = sum(
            share * wave[:, i] * wave[:, j].conj() for share, wave in self.waves(directions, distance)
        )
        result = np.zeros((len(i), 2, len(directions), len(stokes), len(self.detectors)))
        for p in range(len(directions)):
            sources, channels = np.unique(stokes, axis=0, return_inverse=True)
            for number, source in enumerate(sources):
                powers, fields = self.polarised(source, 0.0 if roll is None else roll[p])
                both = np.einsum(
                    "m,mebs,cs->bec",
                    powers,
                    fields[:, :, i] * fields[:, :, j].conj(),
                    self.weights[channels == number],
                )
                result[:, :, p, channels == number] = (
                    2 * (both[..., None] * scalar[:, :, p].swapaxes(0, 1)[:, :, None]).real
                )
        return result if power is None else result * power[:, None, None]

    def readings(self, directions, stokes, distance, roll, power, passed, pointing, channel):
        """The power of the waves that the switches pass, added as fields: (reading, plane, detector).

        passed: (reading, horn), the share of its field that each switch lets through.
        """
        shares, waves = map(np.array, zip(*self.waves(directions, distance), strict=True))
        sources, source_of = np.unique(stokes, axis=0, return_inverse=True)
        result = np.zeros((len(passed), 2, len(self.detectors)))
        for p, (number, source) in itertools.product(np.unique(pointing), enumerate(sources)):
            powers, fields = self.polarised(source, roll[p])
            arriving = np.moveaxis(waves[:, :, :, p], 0, 2).reshape(2, len(self.horns), -1)
            for step, weights in enumerate(self.weights.T):
                rows = np.flatnonzero((pointing == p) & ((source_of == number) & (weights != 0))[channel])
                total = (passed[rows] * fields[:, :, None, :, step]) @ arriving
                each = (abs(total) ** 2).reshape(2, 2, len(rows), len(shares), len(self.detectors))
                result[rows] += np.einsum("m,r,merq->req", powers, weights[channel[rows]], shares @ each)
        return result * power[pointing, None, None]

    def beam(self, directions):
        """The power with all horns open: (plane, channel, stokes, detector, direction)."""
        sources = [self.polarised(stokes, 0.0) for stokes in np.eye(4)[:3]]
        total = 0
        for share, wave in self.waves(directions):
            by_step = [
                np.einsum(
                    "m,mesnq->esqn",
                    powers,
                    abs(np.einsum("meis,einq->mesnq", fields, wave, optimize=True)) ** 2,
                )
                for powers, fields in sources
            ]
            total = total + share * np.einsum("cs,kesqn->eckqn", self.weights, by_step)
        return total


def world_of(given, values):
    """From the nominal setup and the true value of each kind of unknown, read as docs/laboratory.md defines
    them.
    """
    instrument, profile = given.instrument, given.instrument.primary_profile
    spots = np.column_stack(
        [instrument.detector_position, np.full(len(instrument.detector_position), instrument.focal_length)]
    )
    leaving = (spots / np.linalg.norm(spots, axis=1, keepdims=True))[:, :2]
    phase = 2 * np.pi * instrument.frequency / LIGHT * values["horn_position"] @ leaving.T
    ideal = 0.5 ** (2 * (leaving**2).sum(axis=1) / instrument.secondary_fwhm**2) * np.exp(1j * phase)
    diagonal = np.einsum("iee->ei", values["horn_jones"])
    return World(
        horns=values["horn_position"],
        detectors=instrument.detector_position,
        gain=values["alpha"] / ideal * diagonal[..., None],
        jones=values["horn_jones"] / diagonal.T[..., None],
        plate=values["hwp_jones"],
        steps=values["hwp_angle"],
        weights=given.modulation.weight,
        width=values["primary_fwhm"] * values["common_beam_width"],
        tilt=values["beam_tilt"] + values["common_beam_tilt"],
        ellipticity=values["beam_ellipticity"] + values["common_beam_ellipticity"],
        skirt=values["beam_skirt"],
        table=profile and (profile.angle, profile.power, profile.fwhm),
        face=instrument.detector_width,
        band=instrument.bandwidth / instrument.frequency,
        frequency=instrument.frequency,
        focal_length=instrument.focal_length,
        secondary=instrument.secondary_fwhm,
    )


def _source_of(given, values):
    """Its directions, Stokes vectors, distance, angles and powers, as they are."""
    stokes = given.modulation.stokes * np.r_[1, [values["source_degree"]] * 3]
    roll = values["source_angle_error"] + (
        np.zeros(len(given.pointing_direction)) if given.source_angle is None else given.source_angle
    )
    pointings = (
        values["pointing_direction"]
        + values["pointing_zero"]
        + given.pointing_direction @ values["pointing_scale"].T
    )
    distance = given.source_distance * values["source_distance_ratio"]
    return pointings, stokes, distance, roll, values["source_power"]


def fringes_of(given, values):
    return world_of(given, values).fringes(*_source_of(given, values))


def readings_of(given, values, patterns):
    """The power that is absorbed from a source without jitter: (reading, plane, detector)."""
    passed = np.where(patterns.horn_open, 1, values["switch_leak"])
    return world_of(given, values).readings(
        *_source_of(given, values), passed, patterns.pointing, patterns.channel
    )
