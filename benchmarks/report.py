"""Timing, memory and Markdown tables."""

import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import psutil


def table(*headings):
    """Print the head of a table, and return the function that prints a row."""

    def row(*cells):
        print(
            "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
            flush=True,
        )

    print()
    row(*headings)
    print("|---" * len(headings) + "|")
    return row


def timed(work, *arguments, **options):
    began = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - began


def in_own_process(work, *arguments):
    """The result, and the process's peak resident megabytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_watched, work, arguments).result()


def _watched(work, arguments):
    process, done, peak = psutil.Process(), threading.Event(), 0

    def watch():
        nonlocal peak
        while not done.wait(0.01):
            peak = max(peak, process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    result = work(*arguments)
    done.set()
    return result, round(peak / 1e6)
