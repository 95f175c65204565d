global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  # Compose's DNS gives one address for each replica of a service.
  - job_name: millrace
    dns_sd_configs:
      - { names: [millrace], type: A, port: 9464, refresh_interval: 10s }
