# Learned by `python -m experiments.learning` from train/unrolled.yaml.
format_version: 1
scheme:
  class_path: cran_torch.UnrolledWMMSE
  init_args:
    clustering:
      class_path: cran_torch.Strongest
      init_args:
        count: 8
    iterations: 15
    tau_db: [-67.29, -55.48, -61.35, -65.7, -64.91, -61.81, -70.56, -70.61, -69.75, -85.41, -72.82, -76.89, -81.77, -78.96, -75.97]
    link_threshold_db: [-80.73, -64.43, -63.32, -74.22, -74.0, -61.2, -62.64, -70.96, -66.66, -63.39, -73.97, -72.71, -69.41, -67.81, -60.19]
    exponent: [1.25, 1.34, 1.77, 1.95, 1.93, 1.77, 1.87, 1.78, 1.48, 1.25, 1.02, 0.94, 1.12, 0.99, 1.02]
    backhaul_scale_db: [-1.56, -1.14, -0.41, -0.54, 0.06, 0.47, -0.5, -0.86, 0.48, 0.69, 0.09, -0.05, -0.48, -0.11, -0.01]
    overshoot: [0.06, -0.05, 0.25, 0.36, 0.47, 0.43, 0.33, 0.47, 0.81, 0.92, 0.88, 0.94, 0.96, 0.91, 0.58]
backhaul_mbps: [245, 70]
