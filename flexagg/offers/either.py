"""Read and write an offer of whichever kind it is: at one interconnection, at several, or for a horizon."""

import os
from typing import Any

from flexagg.offers import horizon_format, horizon_offer, offer, offer_format, port_offer
from flexagg.output import PathLike

AnyOffer = offer.Offer | port_offer.PortOffer  # for one time


def load_offer(path: PathLike) -> AnyOffer:
    return decoded(offer_format.read(path), path)


def load_any(path: PathLike) -> AnyOffer | horizon_offer.HorizonOffer:
    data = offer_format.read(path)
    timed = offer_format.is_of_horizon(data, path)
    return horizon_offer.decoded(data, path) if timed else decoded(data, path)


def opened(given: object) -> object:
    """The offer in a file. Anything but a path stays as it is."""
    return load_any(given) if isinstance(given, str | os.PathLike) else given


def decoded(data: Any, source: object) -> AnyOffer:
    return port_offer.decoded(data, source) if offer_format.is_of_ports(data, source) else offer.decoded(data, source)


def encoded(given: AnyOffer) -> dict[str, Any]:
    if isinstance(given, port_offer.PortOffer):
        return port_offer.encoded(given)
    return horizon_format.encoded_step(given) if offer.terms_of(given).modal else offer.encoded(given)
