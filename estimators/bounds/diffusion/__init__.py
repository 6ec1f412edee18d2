"""Upper and lower bounds for diffusion, from problems on vertex patches."""
