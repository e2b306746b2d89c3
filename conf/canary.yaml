# A new version takes 5% of new sessions, and the next one is tried on copies of requests.
listeners:
  - address: 127.0.0.1:8080

pools:
  stable:
    backends: [127.0.0.1:8001]
    affinity: {mode: cookie}    # a session stays in the pool where it began
  canary:
    backends: [127.0.0.1:8002]
    affinity: {mode: cookie}
  shadow:
    backends: [127.0.0.1:8003]

routes:
  - name: shop
    split: {stable: 95, canary: 5}
    routes:
      # Testers ask for the new version.
      - name: testers
        when: {header: {X-Canary: "1"}}
        priority: 1
        pool: canary
      # Only reads are copied, so that nothing is ordered twice.
      - path: /search
        method: GET
        mirror: {pool: shadow, percent: 10}
