# The weights that NeuralWMMSE ships with, from nothing. `python -m experiments.neural.ship` packs them.
scheme:
  class_path: NeuralWMMSE
  init_args:
    pretrained: false
    clustering: {class_path: Strongest, init_args: {count: 8}}
network: Mixture
objective: log_sum_rate
optimizer: soap
learning_rate: 0.002
half_life: 2700
batch_size: 1
steps_per_epoch: 250
training_drops: 1000000
validation_drops: 12
validation_slots: 1
test_drops: 40
test_slots: 1
trainer:
  max_steps: 10000
  log_every_n_steps: 10
