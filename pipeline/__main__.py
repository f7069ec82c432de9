from pipeline.start import start

start()
