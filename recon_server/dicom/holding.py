"""Holds back the few images that cannot be labelled until a later one has come."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from recon_server.core.image import Image
from recon_server.dicom.air import shows_only_noise

# Past either, air goes out on a scale of its own: the scan may hold nothing else.
_MOST_AIR_IMAGES, _MOST_AIR_BYTES = 64, 256 << 20


class AirHold:
    """Images of air that open a series wait for the first image of an object, which sets their scale."""

    def __init__(self) -> None:
        self._held: list[Image] = []
        self._scaled: set[Hashable] = set()

    def take(self, images: Sequence[Image]) -> list[Image]:
        """Those that can go, in the order that they came."""
        for image in images:
            series = image.series
            needs_object = series.step is None and not (series.is_phase or image.preview)
            if series.scale_key not in self._scaled and not (needs_object and shows_only_noise(image.pixels)):
                self._scaled.add(series.scale_key)
        waiting = [*self._held, *images]
        self._held = [image for image in waiting if image.series.scale_key not in self._scaled]
        if len(self._held) > _MOST_AIR_IMAGES or sum(i.pixels.nbytes for i in self._held) > _MOST_AIR_BYTES:
            self._scaled |= {image.series.scale_key for image in self._held}
            self._held = []
        return [image for image in waiting if image.series.scale_key in self._scaled]

    def flush(self) -> list[Image]:
        held, self._held = self._held, []
        return held


class OrderHold:
    """Slices wait while it is not known where in the stack they lie. See `Placing`."""

    def __init__(self) -> None:
        self._held: dict[Hashable, list[Image]] = {}
        self._instances: dict[Hashable, Mapping[int, int]] = {}

    def take(self, images: Sequence[Image]) -> list[Image]:
        released = []
        for image in images:
            if placing := image.placing:
                self._instances[placing.stack] = placing.instances
                if not placing.is_settled:
                    self._held.setdefault(placing.stack, []).append(image)
                    continue
                released += self._release(placing.stack)
            released.append(image)
        return released

    def flush(self) -> list[Image]:
        return [image for stack in list(self._held) for image in self._release(stack)]

    def _release(self, stack: Hashable) -> list[Image]:
        held, instances = self._held.pop(stack, []), self._instances[stack]
        return [replace(i, instance=instances[i.placing.counted]) for i in held if i.placing]
