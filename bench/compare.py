"""Times our training step and round beside PyTorch, Flower and the machine's sgemm rate."""

import argparse
import json
import subprocess


def main() -> None:
    # Flower's clients are spawned from this module, and need not load PyTorch.
    import flower_round
    import pytorch_step

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulator", help="the path of the simulator program")
    ours = json.loads(subprocess.check_output([parser.parse_args().simulator, "bench", "--json"]))
    shape = pytorch_step.Shape(**ours["shape"])
    # PyTorch's BLAS is slow on some processors, and a slow yardstick would flatter us.
    rates = {"PyTorch": pytorch_step.sgemm_flops(), "ours": ours["sgemm_flops"]}
    print("sgemm, GFLOP/s: " + ", ".join(f"{name} {rate / 1e9:.0f}" for name, rate in rates.items()))

    for step in ours["steps"]:
        seconds = step["seconds"]
        print(f"step of {ours['weights']} weights at batch {step['batch']}: {1e3 * seconds:.3f} ms")
        print(f"  ours / its matrix products at the better rate: {seconds * max(rates.values()) / step['flops']:.2f}")
        for name, compiled in [("eager PyTorch", False), ("torch.compile", True)]:
            theirs = pytorch_step.step_seconds(shape, ours["weights"], step["batch"], compiled)
            print(f"  {name}: {1e3 * theirs:.3f} ms, {theirs / seconds:.1f} times ours")

    idle = ours["round"]
    theirs = flower_round.round_seconds(idle["sites"], ours["weights"])
    print(f"round without training, {idle['bytes_down']} bytes down and {idle['bytes_up']} up a site:")
    print(
        f"  ours {1e3 * idle['seconds']:.2f} ms; Flower {1e3 * theirs:.2f} ms, {theirs / idle['seconds']:.1f} times ours"
    )


if __name__ == "__main__":
    main()
