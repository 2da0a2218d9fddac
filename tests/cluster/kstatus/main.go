// Command kstatus prints the health that Flux and Helm give the resource on standard input.
package main

import (
	"fmt"
	"io"
	"log"
	"os"

	"github.com/fluxcd/cli-utils/pkg/kstatus/status"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
)

func main() {
	text, err := io.ReadAll(os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	var resource unstructured.Unstructured
	if err := resource.UnmarshalJSON(text); err != nil {
		log.Fatal(err)
	}
	result, err := status.Compute(&resource)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.Status)
}
