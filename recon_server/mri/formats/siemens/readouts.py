"""A Siemens measurement data header (MDH) as an MRD acquisition header, as siemens_to_ismrmrd maps it."""

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.mrd.layout import ACQUISITION_HEADER, Flag

_COUNTERS = {
    "kspace_encode_step_1": "Lin",
    "kspace_encode_step_2": "Par",
    "average": "Ave",
    "slice": "Sli",
    "contrast": "Eco",
    "phase": "Phs",
    "repetition": "Rep",
    "set": "Set",
    "segment": "Seg",
}
_FREE_COUNTERS = ("Ida", "Idb", "Idc", "Idd", "Ide")
_COPIED = {
    "measurement_uid": "MeasUID",
    "scan_counter": "ScanCounter",
    "acquisition_time_stamp": "TimeStamp",
    "number_of_samples": "SamplesInScan",
    "available_channels": "UsedChannels",
    "active_channels": "UsedChannels",
    "center_sample": "CenterCol",
}
# Bits of the MDH's mask, and the numbers of the MRD flags that they set. The converter also takes bit 10,
# RAWDATACORRECTION, for a coil survey (29). That bit asks for a receiver gain, and imaging readouts carry it.
_FLAGS = {
    1: (23, 28),  # RTFEEDBACK
    2: (26,),  # HPFEEDBACK
    11: (14, 25),  # LASTSCANINMEAS
    14: (30,),  # REFPHASESTABSCAN
    15: (31,),  # PHASESTABSCAN
    21: (24,),  # PHASCOR
    22: (20,),  # PATREFSCAN
    23: (21,),  # PATREFANDIMASCAN
    24: (22,),  # REFLECT
    25: (19,),  # NOISEADJSCAN
    28: (7,),  # FIRSTSCANINSLICE
    29: (8,),  # LASTSCANINSLICE
    46: (25,),  # RETRO_ENDOFMEAS
    51: (27,),  # RETRO_DUMMYSCAN
}


def acquisition_headers(mdh: Array, dwell_us: float) -> Array:
    heads = np.zeros(len(mdh), ACQUISITION_HEADER)
    heads["version"], heads["sample_time_us"], heads["flags"] = 1, dwell_us, _flags(mdh["EvalInfoMask"])
    for name, source in _COPIED.items():
        heads[name] = mdh[source]
    heads["physiology_time_stamp"][:, 0] = mdh["PMUTimeStamp"]
    heads["discard_pre"], heads["discard_post"] = mdh["CutOff"]["Pre"], mdh["CutOff"]["Post"]
    for name, source in _COUNTERS.items():
        heads["idx"][name] = mdh["Counter"][source]
    free = [mdh["Counter"][name] for name in _FREE_COUNTERS]
    heads["idx"]["user"][:, :7] = np.column_stack([*free, mdh["CenterLin"], mdh["CenterPar"]])
    _fill_geometry(heads, mdh)
    integers, floats = mdh["IceProgramPara"][:, :7], mdh["IceProgramPara"][:, 8:16]  # VB has only four
    heads["user_int"][:, : integers.shape[1]], heads["user_float"][:, : floats.shape[1]] = integers, floats
    heads["user_int"][:, 7] = mdh["TimeSinceLastRF"]
    return heads


def _flags(masks: Array) -> Array:
    flags = np.zeros(len(masks), np.uint64)
    for bit, numbers in _FLAGS.items():
        flags[masks >> bit & 1 > 0] |= sum(1 << (number - 1) for number in numbers)
    flags[flags & Flag.CALIBRATION_AND_IMAGING > 0] &= ~np.uint64(Flag.CALIBRATION)
    return flags


def _fill_geometry(heads: Array, mdh: Array) -> None:
    """The quaternion is (w, x, y, z). Its matrix has the columns phase, read and slice, in patient LPS."""
    position = mdh["SliceData"]["SlicePos"]
    heads["position"] = np.column_stack([position[axis] for axis in ("Sag", "Cor", "Tra")])
    if "PTABPosX" in (mdh.dtype.names or ()):
        heads["patient_table_position"] = np.column_stack([mdh[f"PTABPos{axis}"] for axis in "XYZ"])
    quaternions = np.clip(np.nan_to_num(mdh["SliceData"]["Quaternion"]), -1, 1)
    scalar, vector = quaternions[:, :1], quaternions[:, 1:]
    for name, axis in zip(("phase_dir", "read_dir", "slice_dir"), np.eye(3), strict=True):
        heads[name] = axis + 2 * np.cross(vector, np.cross(vector, axis) + scalar * axis)
