# Written by cran-torch 0.2.0. Pass it to --config to run it again.
format_version: 1
learn: [network.out.weight, network.out.bias]
objective: log_sum_rate
half_life: 50.0
optimizer: soap
validation_slots: 1
test_slots: 1
trainer:
  max_epochs: 1
  logger: false
batch_size: 1
steps_per_epoch: 2
validation_drops: 1
test_drops: 1
seed: 0
backhaul_mbps: [245.0, 70.0]
scheme:
  class_path: cran_torch.NeuralWMMSE
  init_args:
    clustering:
      class_path: cran_torch.schemes.neural.candidates.Widening
      init_args: {}
    pretrained: true
    iterations: 6
    min_rate: 0.001
    tolerance: 1.0e-06
    solver: dual
    history: false
    inner_iterations: 1
    backprop_iterations: null
    starts: null
    momentum: null
network:
  cells: 1
  users_per_cell: 6
  picos_per_cell: 3
  bs_antennas: [4, 2]
  user_antennas: 2
  power_dbm: [43.0, 30.0]
  bandwidth_mhz: 10.0
  cell_distance_m: 800.0
  antenna_gain_dbi: 15.0
  noise_dbm_per_hz: -169.0
  path_loss_db: [128.1, 140.7]
  path_loss_slope_db: [37.6, 36.7]
  shadowing_db: 8.0
  fading_db: 0.0
  pico_distance: 0.3333333333333333
  min_distance_m: [35.0, 10.0]
  estimation_error: 0.0
streams: 1
ignore_error: false
unrelated: false
