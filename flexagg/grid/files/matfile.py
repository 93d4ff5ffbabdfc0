"""Read a MATPOWER case from a MATLAB .mat file."""

import io
import struct
import zlib

from scipy.io import loadmat

from flexagg.errors import InputError
from flexagg.grid.files.mfile import Case
from flexagg.grid.files.raw import brief, check_size

_HEADER_BYTES, _COMPRESSED, _CHUNK_BYTES = 128, 15, 2**24


def read_mat(data: bytes, source: object) -> Case:
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{source}: a MATLAB 7.3 file. Save it with save(..., '-v7'), or as a .m case.")
    try:
        _check_unpacked_size(data, source)
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy raises anything at all on a damaged file
        raise InputError(f"{source}: not a readable .mat file ({brief(error)}). Is it cut off?") from None
    cases = [value for value in (variables, *variables.values()) if isinstance(value, dict) and "bus" in value]
    if len(cases) != 1:
        raise InputError(f"{source}: it should hold one MATPOWER case, such as mpc, but holds {len(cases)}.")
    return cases[0]


def _check_unpacked_size(data: bytes, source: object) -> None:
    """After the header come variables, each a type, a length and its bytes."""
    layout = "<II" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">II"
    position, total = _HEADER_BYTES, 0
    while position + 8 <= len(data):
        kind, length = struct.unpack_from(layout, data, position)
        packed, stream = data[position + 8 : position + 8 + length], zlib.decompressobj()
        while kind == _COMPRESSED and packed and not stream.eof:
            total += len(stream.decompress(packed, _CHUNK_BYTES))
            check_size(total, source)
            packed = stream.unconsumed_tail
        position += 8 + length
