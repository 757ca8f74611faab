global:
  scrape_interval: 5s

scrape_configs:
  - job_name: farflung
    static_configs:
      - targets: [farflung:9464]
