"""A projection, not a measurement: a gradient step's counted flops and bytes over cards' published peaks."""

CARDS = {"a100_40gb": (19.5e12, 1555e9), "rtx_4070": (29e12, 504e9)}  # single-precision flop/s, and bytes/s
THRESHOLD_PASSES = 6


def step_projection(stations: int, samples: int, padded: int, frequencies: int) -> dict[str, float]:
    flops = 16 * stations**3 * frequencies
    product_bytes = 48 * stations**2 * frequencies
    fft_pass = 4 * samples + 12 * padded + 16 * frequencies  # pad, transform, and cut to the band
    other_bytes = stations**2 * (4 * fft_pass + (8 * THRESHOLD_PASSES + 16 + 12) * samples)
    times = {
        f"projected_ms_{card}": 1e3 * (max(flops / peak, product_bytes / rate) + other_bytes / rate)
        for card, (peak, rate) in CARDS.items()
    }
    return {"gflop": flops / 1e9, "gb_moved": (product_bytes + other_bytes) / 1e9, **times}
