"""Serve ``vapoursynth-bm3dcpu`` on one thread, from its own environment: pickles in, pickles out."""

import pickle
import sys
import time

import numpy as np
import vapoursynth as vs

vs.core.num_threads = 1


def denoise(noisy: np.ndarray, sigma: float, step: int, reach: int) -> tuple[np.ndarray, float]:
    """Both BM3D steps on a grey image, and the seconds that they took."""
    height, width = noisy.shape
    blank = vs.core.std.BlankClip(width=width, height=height, format=vs.GRAYS, length=1)

    def fill(n: int, f: vs.VideoFrame) -> vs.VideoFrame:
        frame = f.copy()
        np.asarray(frame[0])[...] = noisy / 255
        return frame

    clip = blank.std.ModifyFrame(blank, fill)
    settings = {"sigma": sigma, "block_step": step, "bm_range": reach}
    final = vs.core.bm3dcpu.BM3D(clip, ref=vs.core.bm3dcpu.BM3D(clip, **settings), **settings)
    start = time.perf_counter()
    frame = final.get_frame(0)
    seconds = time.perf_counter() - start
    return np.array(frame[0]) * 255, seconds


if __name__ == "__main__":
    while sys.stdin.buffer.peek(1):
        pickle.dump(denoise(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
