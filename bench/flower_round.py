"""One round of Flower without training, in its direct gRPC mode, on loopback and without TLS."""

import multiprocessing
import os
import socket
import statistics
import time

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", FLWR_LOG_LEVEL="ERROR")

import numpy as np
from flwr.client import NumPyClient, start_client
from flwr.common import NDArrays, Scalar, ndarrays_to_parameters
from flwr.server import ServerConfig, start_server
from flwr.server.strategy import FedAvg

ROUNDS = 100


class Echo(NumPyClient):
    def fit(self, parameters: NDArrays, config: dict[str, Scalar]) -> tuple[NDArrays, int, dict[str, Scalar]]:
        return parameters, 1, {}


def client(address: str) -> None:
    time.sleep(2)
    start_client(server_address=address, client=Echo().to_client(), insecure=True, max_wait_time=30)


def round_seconds(sites: int, weights: int) -> float:
    """The median round, with the weights as one array of 32-bit floats, which travels down to each site and back."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    context = multiprocessing.get_context("spawn")
    clients = [context.Process(target=client, args=(address,), daemon=True) for _ in range(sites)]
    for process in clients:
        process.start()
    starts: list[float] = []

    def note_start(_: int) -> dict[str, Scalar]:
        starts.append(time.perf_counter())
        return {}

    strategy = FedAvg(
        min_fit_clients=sites,
        min_available_clients=sites,
        fraction_evaluate=0.0,
        on_fit_config_fn=note_start,
        initial_parameters=ndarrays_to_parameters([np.ones(weights, np.float32)]),
    )
    start_server(server_address=address, config=ServerConfig(num_rounds=ROUNDS, round_timeout=60), strategy=strategy)
    for process in clients:
        process.join(30)
    return float(statistics.median(np.diff(starts[10:])))
