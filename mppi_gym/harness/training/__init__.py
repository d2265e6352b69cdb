"""Training PPO and SAC with Stable-Baselines3. Only `learner` imports it."""
