# Learned by `python -m experiments.learning` from train/tau.yaml.
format_version: 1
scheme:
  class_path: cran_torch.DynamicWMMSE
  init_args:
    clustering:
      class_path: cran_torch.Strongest
      init_args:
        count: 8
    iterations: 15
    tau_db: [-59.67, -54.88, -54.07, -64.93, -67.24, -71.04, -77.72, -73.51, -80.48, -75.46, -74.99, -71.36, -70.19, -59.94, -12.26]
    link_threshold_db: -73.0
backhaul_mbps: [245, 70]
