from ddvms_jax.cli.main import main

main()
