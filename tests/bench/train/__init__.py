"""The Train Benchmark beside the peers: the railway model, a seeded workload and one adapter per engine."""
