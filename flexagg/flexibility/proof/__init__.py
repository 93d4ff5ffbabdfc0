"""The certificate: what is proven about a mesh of dispatches, with no optimiser involved."""
