"""The fitted DF as a result: what a fit keeps of it, and what follows from that."""
