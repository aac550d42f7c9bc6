"""Runs the real commands, and reads what they wrote."""

import subprocess
import sys

import pydicom


def run(*arguments, code=0, **options):
    command = [sys.executable, "-m", "recon_server", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def dicom_files(folder):
    return sorted(folder.rglob("*.dcm"))


def dicom_pixels(folder):
    return [pydicom.dcmread(path).pixel_array for path in dicom_files(folder)]


def dciodvfy_errors(tool, path):
    done = subprocess.run([tool("dciodvfy"), path], capture_output=True, text=True, errors="replace")
    assert "Image" in done.stderr, done.stderr  # it names the IOD that it checked
    return [line for line in done.stderr.splitlines() if "Error" in line]
