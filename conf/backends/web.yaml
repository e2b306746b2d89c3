# The backends of the pool `web` in ../discovery.yaml. A change needs no reload.
- 127.0.0.1:8001
- {name: large, address: 127.0.0.1:8002, weight: 2}
- {address: 127.0.0.1:8003, drain: true}
