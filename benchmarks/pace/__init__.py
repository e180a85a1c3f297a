"""`keep_pace` on two ranks with a core each, fine-tuning MiniLM under real stragglers. It needs Linux."""
