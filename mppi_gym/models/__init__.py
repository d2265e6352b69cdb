"""What a task is: parameters, dynamics and cost. No simulator and no back end."""
