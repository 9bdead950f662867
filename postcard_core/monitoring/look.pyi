from postcard_core import Look as Look
