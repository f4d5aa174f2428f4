"""How kernels are compiled, and how work is limited, stopped and spread over workers."""
